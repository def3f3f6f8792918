"""The names and figures of the paper's tables 2 and 3."""

NAMES = {
    "content": "TF-IDF cosine",
    "lightfm": "LightFM",
    "danser-plain": "DANSER without attributes",
    "danser-noise": "DANSER with attributes of pure noise",
    "danser-encoder": "DANSER with the encoder",
    "danser-updated": "DANSER, after an `update` with all visits' rows",
    "danser-next": "DANSER with `--horizon=next`",
    "danser-ordered": "DANSER with `--ordered_baskets`",
    "danser-no-encoder": "DANSER without the history encoder",
    "danser-no-friends": "DANSER without friends",
    "danser-mean": "DANSER with a mean in place of GAT II's attention",
    "mean": "global mean",
    "recent": "recent popularity",
    "ease": "EASE",
    "dan": "DAN",
    "latest": "what follows the latest rows",
    "habit": "the user's habits",
    "sasrec": "SASRec",
    "als": "implicit's ALS",
    "svdpp": "SVD++",
    "delf": "DELF",
    "trustpro": "TrustPro",
    "trustmf": "TrustMF",
    "trustsvd": "TrustSVD",
    "nscr": "NSCR",
    "sreps": "SREPS",
    "surprise": "Surprise's SVD++",
    "myfm": "myFM",
    "danser": "DANSER",
    "dualemb": "DualEMB",
    "dualgcn": "DualGCN",
    "usergat": "userGAT",
    "itemgat": "itemGAT",
    **{f"danser-{letter}": f"DANSER-{letter}" for letter in "wmac"},
}
# MAE and RMSE on Epinions, then AUC and P@10 on WeChat.
TABLE2 = {
    "svdpp": (0.8321, 1.0772, 0.7304, 0.0653),
    "delf": (0.8115, 1.0561, 0.7818, 0.0752),
    "trustpro": (0.9130, 1.1124, 0.6482, 0.0561),
    "trustmf": (0.8214, 1.0715, 0.7005, 0.0625),
    "trustsvd": (0.8144, 1.0492, 0.7325, 0.0664),
    "nscr": (0.8044, 1.0425, 0.7727, 0.0736),
    "sreps": (0.8014, 1.0393, 0.7745, 0.0725),
    "danser": (0.7781, 1.0268, 0.8165, 0.0823),
}
# NDCG@20 on the published splits, from third-party notes on arXiv 2406.08214 and 2504.10432.
LISTS = {
    "LightGCN": {"yelp": 0.0623, "epinions_clicks": 0.0385, "douban": 0.1283},
    "GBSR": {"yelp": 0.0724, "epinions_clicks": 0.0464, "douban": 0.1523},
    "SGIL": {"yelp": 0.0787, "epinions_clicks": 0.0489, "douban": 0.1627},
    "DropoutNet": {"citeulike_cold": 0.3275},
    "Heater": {"citeulike_cold": 0.3727},
}
# By case and figure. SERec's (WSDM 2021) are from third-party notes; BSARec is of AAAI 2024.
VISITS = {
    "SERec": {"delicious_visits": {"hr@10": 0.4002, "hr@20": 0.4953, "mrr@20": 0.2198}},
    "BSARec": {"beauty_visits": {"hr@10": 0.1008, "ndcg@10": 0.0611}},
}
TABLE3 = {
    "danser": (0.7787, 1.0292),
    "dualemb": (0.7920, 1.0363),
    "dualgcn": (0.7840, 1.0335),
    "usergat": (0.7858, 1.0364),
    "itemgat": (0.7919, 1.0335),
    "danser-w": (0.8191, 1.0659),
    "danser-m": (0.8211, 1.0681),
    "danser-a": (0.8232, 1.0710),
    "danser-c": (0.8091, 1.0659),
}
