"""Every paper's main tables: python -m benchmarks.published"""

from importlib import import_module

PAPERS = ("barton_nelson_xie", "song_nelson", "yi_xie_zhou", "feng_song", "zhou_liu")

if __name__ == "__main__":
    for name in PAPERS:
        paper = import_module(f".{name}", __package__)
        print(f"\n## {paper.__doc__.splitlines()[0]}\n")
        paper.main()
