"""Where each public data set comes from, and its checksums."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from danser_tf.data import published
from danser_tf.reading.tables import Source

_GRAPHREC = "Wang-Shuo/GraphRec_PyTorch/5768c61f66b238dc057c09535b00eec687daac2c/datasets"
_CIAO = "vinhqdang/trust_predict_ciao_epinions/f5ec38fe24a1fa8e5c81d978393d4be04a7207b5/code"
_FILMTRUST = "Coder-Yu/QRec/a141bb37cb7706b2f53b2eed5843de3269f9f37f/dataset/FilmTrust"
_LASTFM = "Coder-Yu/QRec/734bcdb59796020fa0f0825ef8ae85703c774967/dataset/lastfm-2k"
_TAGS = "leo0481/SocialLGN/f844a417a9ae0402ee4593ff4d21fba2f5b17cb9/data/raw/lastfm"
_GOWALLA = "rahmanidashti/LBSNDatasets/b55cccad6ad49684705cabeed81472ce03ddb2df/Gowalla"
_GBSR = "yimutianyang/KDD24-GBSR/881d712313f6b5536dfdb67554675b060f68a618/datasets"
_HETREC = "Last.fm and HetRec 2011 (Cantador, Brusilovsky and Kuflik); non-commercial use only"


class File(NamedTuple):
    name: str
    remote: str
    sha256: str


class Public(NamedTuple):
    ratings: File
    social: File
    columns: str
    credit: str
    test: File | None = None  # of a published split, whose files are all pickled lists
    prepare: Callable[[Path, Path], tuple[Source, Source]] | None = None


def _gbsr(folder: str, *checksums: str) -> Public:
    names = ("traindata.npy", "user_users_d.npy", "testdata.npy")
    train, social, test = map(File, names, (f"{_GBSR}/{folder}/{n}" for n in names), checksums)
    return Public(train, social, "user,item", "Yang et al., KDD 2024", test)


_FRIENDS = File(
    "user_friends.dat",
    f"{_LASTFM}/user_friends.dat",
    "0360883a3557776e04fdebda851f2e5dd23e796cad7059b968acdebd528d13fa",
)
PUBLIC = {
    "epinions": Public(
        File(
            "ratings_data.txt",
            f"{_GRAPHREC}/Epinions/ratings_data.txt",
            "6da14f79369cf882911a271efd5f4575bc4292d0497ccf3190b6421a6d198e42",
        ),
        File(
            "trust_data.txt",
            f"{_GRAPHREC}/Epinions/trust_data.txt",
            "7562075fdcc27d04cd1d88d592e04f4fa57e5d7043246187789d0ccc3e1985f0",
        ),
        "user,item,rating",
        "Massa and Avesani, RecSys 2007",
    ),
    "ciao": Public(
        File(
            "rating_with_timestamp.mat",
            f"{_CIAO}/ciao_rating_with_timestamp.mat",
            "488e9aa5f60e6a52a972795b6402f922fc0d9d273152f4d124a5c5bdefb86a71",
        ),
        File(
            "trustnetwork.mat",
            f"{_GRAPHREC}/Ciao/trustnetwork.mat",
            "0a8963ed22e6b534ce8d14e478f54ce0af6f5a3440a67ed5a35e62486580ce3a",
        ),
        "user,item,_,rating,_,timestamp",
        "Tang, Gao and Liu, WSDM 2012",
    ),
    "filmtrust": Public(
        File(
            "ratings.txt",
            f"{_FILMTRUST}/ratings.txt",
            "241167424e24d588e8871d68641e94ead98d5b3a4f0db01ef3181a74ad35e7a1",
        ),
        File(
            "trust.txt",
            f"{_FILMTRUST}/trust.txt",
            "64573a033add72b988a0fb140fdbc0ad3464cb9821f940007aff6fda44b09603",
        ),
        "user,item,rating",
        "Guo, Zhang and Yorke-Smith, IJCAI 2013",
    ),
    "lastfm": Public(
        File(
            "user_artists.dat",
            f"{_LASTFM}/user_artists.dat",
            "254272fa721c3935e8be286d28c051b206844307128698ab4eaa41d483379416",
        ),
        _FRIENDS,
        "user,item,count",
        _HETREC,
    ),
    "lastfm_tags": Public(
        File(
            "user_taggedartists.dat",
            f"{_TAGS}/user_taggedartists.dat",
            "c4a9ffae9ab47a9f9b2f0678ab1f7e5c1db4ca818837d8cddd1f5699c5bbf048",
        ),
        _FRIENDS,
        "user,item,timestamp",
        _HETREC,
        prepare=published.tag_events,
    ),
    "gowalla": Public(
        File(
            "Gowalla_checkins.txt",
            f"{_GOWALLA}/Gowalla_3/Gowalla_checkins.txt",
            "24fd30e965b5f155bf5c291c34382dfc533c8e29c07a373fc21fbc05a989455e",
        ),
        File(
            "Gowalla_social_relations.txt",
            f"{_GOWALLA}/Gowalla_1/Gowalla_social_relations.txt",
            "b54c85a52f7a363ee6b535f347d271f5ecbcd6406fa4947d64bef59d79803550",
        ),
        "user,item,timestamp",
        "Liu, Pham, Cong and Yuan, VLDB 2017",
        prepare=published.check_ins,
    ),
    "yelp": _gbsr(
        "yelp",
        "cf55abb8a45b2d84c47f0196fbde815f6d3e47adab48b2d28fe91ec86a9b491a",
        "5530276500bfea6f232a6d63c0c4d2cf013233ae2a7820699fc5e6e3a8db2930",
        "0ae9386b181e3e7f4889aba6ef6af8a0808dc962a576ae960c592820ebfe6da4",
    ),
    "epinions_clicks": _gbsr(
        "epinions",
        "9926f71994a4e2be59c13ec3befd9a29ff132b43a959b17a79da9ef9678ba1ff",
        "ca14fe504e9fc9f32d9b3ceb130c7d265f4fb1d366346698ccd7d8aecb459d17",
        "d10c79c56d56c7790dc17133245c4c14ed1cd5b96dab018c83aa5436fda1d953",
    ),
    "douban": _gbsr(
        "douban_book",
        "c4701fcfb90dda2cfae75c77538876851cae0fea2fa8da3d8633305596922fd7",
        "60a79fb08517af072f1fd98d9a6f15c1d8662ee15fb85ee86ff90437ed18043f",
        "4056828d497af65a136dbfe6649b598b7eb244c9c20af4e109f90d9aade114ce",
    ),
}
