"""The paper's seven competitors, simple baselines and outside checks, by command-line name."""

from experiments.competitors import baselines, content, outside, sequences
from experiments.competitors.base import Competitor
from experiments.competitors.dan import Dan
from experiments.competitors.delf import Delf
from experiments.competitors.ease import Ease
from experiments.competitors.nscr import Nscr
from experiments.competitors.sasrec import SasRec
from experiments.competitors.sreps import Sreps
from experiments.competitors.svdpp import SvdPlusPlus
from experiments.competitors.trustmf import TrustMf
from experiments.competitors.trustpro import TrustPro
from experiments.competitors.trustsvd import TrustSvd

COMPETITORS: dict[str, type[Competitor]] = {
    "mean": baselines.GlobalMean,
    "offsets": baselines.Offsets,
    "popularity": baselines.Popularity,
    "recent": baselines.RecentPopularity,
    "ease": Ease,
    "dan": Dan,
    "latest": sequences.Latest,
    "habit": sequences.Habit,
    "sasrec": SasRec,
    "svdpp": SvdPlusPlus,
    "delf": Delf,
    "trustpro": TrustPro,
    "trustmf": TrustMf,
    "trustsvd": TrustSvd,
    "nscr": Nscr,
    "sreps": Sreps,
    "surprise": outside.SurpriseSvdPlusPlus,
    "als": outside.Als,
    "content": content.Cosine,
    "lightfm": content.LightFm,
    "myfm": outside.MyFm,
}
