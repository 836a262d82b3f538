"""Each method's name, and where its settings live. Reading this table imports none of them."""

METHODS = {
    "refined": ("_inference.refined", "Refined"),
    "dfsmc": ("_inference.dfsmc", "DFSMC"),
    "svi": ("_inference.svi", "SVI"),
    "nuts": ("_inference.nuts", "NUTS"),
    "bartlett": ("baselines", "Bartlett"),
    "capon": ("baselines", "Capon"),
    "music": ("baselines", "MUSIC"),
    "root-music": ("baselines", "RootMUSIC"),
    "esprit": ("baselines", "ESPRIT"),
    "smoothed-music": ("baselines", "SmoothedMUSIC"),
    "rare": ("baselines", "RARE"),
    "cs-sbl": ("baselines", "CSSBL"),
    "ogsbi": ("baselines", "OGSBI"),
}
