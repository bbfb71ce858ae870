"""`acoustic-rot cache`."""

from argparse import ArgumentParser, Namespace

from acoustic_rot.cli.options import add_some

SUMMARY = "show how much the cache holds, or clear it"
EXAMPLES = """\
  acoustic-rot cache
  acoustic-rot cache clear --cache scratch/
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=["size", "clear"], default="size")
    add_some(parser, "cache")


def run(options: Namespace) -> None:
    from acoustic_rot.runtime.cache import Cache, default_folder

    cache = Cache(options.cache or default_folder())
    if options.action == "clear":
        cache.clear()
    usage = cache.usage()
    print(cache.folder)
    for kind, (entries, size) in [
        *usage.items(),
        ("total", map(sum, zip(*usage.values(), strict=True))),
    ]:
        print(f"{kind:10} {entries:9,} entries {size / 1e6:11,.1f} MB")
