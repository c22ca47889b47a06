"""Every paper's main tables: python -m benchmarks.published"""

from . import barton_nelson_xie, feng_song, song_nelson, yi_xie_zhou, zhou_liu

for paper in (barton_nelson_xie, song_nelson, yi_xie_zhou, feng_song, zhou_liu):
    print(f"\n## {paper.__doc__.splitlines()[0]}\n")
    paper.main()
