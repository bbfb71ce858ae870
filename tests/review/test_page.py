"""The page in headless Chromium, against the real command."""

import shlex
import subprocess

import numpy as np
import pytest
from helpers import call, needs_clap, read_table, write_audio, write_field, write_table

from acoustic_rot import Model

expect = pytest.importorskip("playwright.sync_api").expect
MARKUP = "<img src=x onerror=alert(1)>"


def shown(tab):
    """Each card's file and span, as a person reads them."""
    files, times = (tab.locator(f".card {part}").all_inner_texts() for part in (".file", ".time"))
    starts = [float(text.split(" · ")[0].removeprefix("0:")) for text in times]
    return [(file, start, start + 1) for file, start in zip(files, starts, strict=True)]


def turn(tab, action):
    with tab.expect_response("**/page?*"):
        action()
    expect(tab.locator("#cards")).to_have_attribute("aria-busy", "false")


def judge_page(tab, card, label):
    for place in shown(tab):
        tab.keyboard.press("y" if card.holds(*place, label) else "n")
    expect(tab.locator("#next")).to_have_text("Enter Next page")
    turn(tab, lambda: tab.keyboard.press("Enter"))


def name(tab, at, text):
    tab.locator(".card").nth(at).locator("[data-action=name]").click()
    tab.locator("#name").fill(text)
    tab.keyboard.press("Enter")
    expect(tab.locator(".badge").nth(at)).to_have_text(text)


def assert_it_ends_with_a_detector(tab, server, table, label, tmp_path):
    tab.click("#finish")
    expect(tab.locator("#command")).to_be_visible()
    command = tab.inner_text("#command")
    tab.click("#stop")
    assert server.wait(30) == 0
    assert command in server.stdout.read()
    subprocess.run(shlex.split(command), check=True, capture_output=True)
    start = write_field(tmp_path / "new.wav", 100)[label]
    (event,) = Model.load(table.with_suffix(".model")).detect(tmp_path / "new.wav")
    assert event.label == label
    assert event.start < start + 0.2 < event.end


def test_from_nothing_to_a_model_with_a_kill_between(review, open_tab, card, tmp_path):
    tab = open_tab(server := review(card.index, table := tmp_path / "verdicts.csv"))
    expect(tab.locator("h1")).to_have_text("Name these sounds")
    name(tab, [card.holds(*place, "owl") for place in shown(tab)].index(True), "owl")
    turn(tab, tab.locator(".queue", has_text="owl").click)
    judge_page(tab, card, "owl")
    server.kill()
    server.wait()
    tab.keyboard.press("y")
    expect(tab.locator("#fault")).to_contain_text("Not saved")
    expect(tab.locator(".badge").first).to_be_empty()
    assert len(read_table(table)) == 13

    tab = open_tab(server := review(card.index, table))
    expect(tab.locator("h1")).to_have_text("Is it owl?")
    judge_page(tab, card, "owl")
    expect(tab.locator(".pages span")).to_have_count(2)
    assert_it_ends_with_a_detector(tab, server, table, "owl", tmp_path)


def test_from_examples_to_a_model_with_a_kill_between(review, open_tab, card, tmp_path):
    for seed in range(3):
        sound = call("wren", rng := np.random.default_rng(seed), 32_000)
        sound += 0.003 * rng.standard_normal(len(sound))
        write_audio(tmp_path / "wren" / f"{seed}.wav", 4 * sound, 32_000)
    arguments = card.index, (table := tmp_path / "verdicts.csv"), "--examples", tmp_path / "wren"
    tab = open_tab(server := review(*arguments))
    assert sum(card.holds(*place, "wren") for place in shown(tab)) >= 10
    judge_page(tab, card, "wren")
    server.kill()
    tab = open_tab(server := review(*arguments))
    judge_page(tab, card, "wren")
    assert len(read_table(table)) == 27
    assert_it_ends_with_a_detector(tab, server, table, "wren", tmp_path)


def test_keys_mouse_reload_and_a_second_tab(review, open_tab, tmp_path):
    write_field(tmp_path / "card" / f"{MARKUP}.wav", 0)
    rows = [[f"card/{MARKUP}.wav", 2 * k, 2 * k + 1, MARKUP, 0.9 - k / 10, ""] for k in range(6)]
    server = review(tmp_path / "card", table := write_table(tmp_path / "events.csv", rows))
    tab, other = open_tab(server), open_tab(server)

    def assert_verdicts(page, *expected):
        count = sum(map(bool, expected))
        expect(page.locator("#saved")).to_contain_text(f"{count} verdict")
        assert tuple(row["verdict"] for row in read_table(table)) == expected

    expect(tab.locator("h1")).to_have_text(f"Is it {MARKUP}?")
    expect(tab.locator(".file").first).to_have_text(f"{MARKUP}.wav")
    expect(tab.locator(".card img").first).not_to_have_js_property("naturalWidth", 0)
    for key in ("y", "n", "ArrowRight", "u"):
        tab.keyboard.press(key)
    assert_verdicts(tab, "yes", "no", "", "unsure", "", "")
    expect(tab.locator("#cards")).to_contain_class("playing")

    other.locator("[data-action=no]").nth(5).click()
    assert_verdicts(other, "yes", "no", "", "unsure", "", "no")
    name(tab, 4, "owl")
    assert_verdicts(tab, "yes", "no", "", "unsure", "no", "no", "yes")

    tab.reload()
    expect(tab.locator(".badge").nth(4)).to_have_text("owl")
    for key in "zz":
        tab.keyboard.press(key)
    assert_verdicts(tab, "yes", "no", "", "", "", "no")

    tab.set_viewport_size({"width": 380, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 380


@needs_clap
def test_from_words_to_a_model(review, open_tab, worded_card, tmp_path):
    tab = open_tab(server := review(worded_card.index, table := tmp_path / "verdicts.csv"))
    tab.keyboard.type("/wren=a bird chirps, you know")
    turn(tab, lambda: tab.keyboard.press("Enter"))
    expect(tab.locator("h1")).to_have_text("Is it wren?")
    assert not table.exists()  # The letters y, n and u judged nothing.
    assert sum(worded_card.holds(*place, "wren") for place in shown(tab)) >= 10
    for _ in range(2):
        judge_page(tab, worded_card, "wren")
    assert len({(row["file"], row["start"]) for row in read_table(table)}) == 24
    turn(tab, tab.locator(".queue", has_text="Unusual sounds").click)
    expect(tab.locator("h1")).to_have_text("These sounds are unusual")
    assert_it_ends_with_a_detector(tab, server, table, "wren", tmp_path)


def test_words_need_the_network(review, open_tab, card, tmp_path):
    tab = open_tab(review(card.index, tmp_path / "verdicts.csv"))
    tab.locator("#words").fill(MARKUP)
    tab.keyboard.press("Enter")
    expect(tab.locator("#fault")).to_contain_text("--preset pretrained")
    expect(tab.locator("h1")).to_have_text("Name these sounds")


def test_a_row_of_a_replaced_recording_takes_no_verdict(cli, review, open_tab, own_card, tmp_path):
    examples = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    cli("find", own_card.index, examples, "--top", 1, "--out", hits := tmp_path / "hits.csv")
    write_field(tmp_path / read_table(hits)[0]["file"], 200)
    cli("index", own_card.folder / "card", "--out", own_card.index)
    tab = open_tab(review(own_card.index, hits))
    expect(tab.locator(".trouble")).to_contain_text("now holds other sound")
    expect(tab.locator("[data-action=yes]")).to_be_disabled()
