"""Each method's name, and where its settings live. Reading this table imports none of them."""

METHODS = {
    "refined": ("_inference.refined.method", "Refined"),
    "dfsmc": ("_inference.dfsmc.method", "DFSMC"),
    "svi": ("_inference.sampling.svi", "SVI"),
    "nuts": ("_inference.sampling.nuts", "NUTS"),
    "smc": ("_inference.sampling.smc", "SMC"),
    "bartlett": ("baselines", "Bartlett"),
    "capon": ("baselines", "Capon"),
    "music": ("baselines", "MUSIC"),
    "root-music": ("baselines", "RootMUSIC"),
    "esprit": ("baselines", "ESPRIT"),
    "smoothed-music": ("baselines", "SmoothedMUSIC"),
    "coarray-music": ("baselines", "CoarrayMUSIC"),
    "rare": ("baselines", "RARE"),
    "cs-sbl": ("baselines", "CSSBL"),
    "ogsbi": ("baselines", "OGSBI"),
    "root-sbl": ("baselines", "RootSBL"),
    "sml": ("baselines", "SML"),
    "srp-phat": ("baselines", "SRPPHAT"),
    "incoherent-music": ("baselines", "IncoherentMUSIC"),
}
