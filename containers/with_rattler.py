"""python with_rattler.py FOLDER SPEC...: `conda create`, for a machine that has no conda."""

import asyncio
import sys

import rattler


def in_rattlers_words(spec: str) -> str:
    """Rewrite conda's name=version=build, which rattler takes only with spaces."""
    return spec.replace("=", " ") if spec.count("=") == 2 else spec


async def create(prefix: str, specs: list[str]) -> None:
    records = await rattler.solve(
        ["conda-forge"],
        [in_rattlers_words(spec) for spec in specs],
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    asyncio.run(create(sys.argv[1], sys.argv[2:]))
