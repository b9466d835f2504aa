"""A small web shop: sequential, parallel, repeated, optional and fire-and-forget calls."""

from delagd.simulation.system import Call

SHOP_SLO_MS = 250.0

SHOP = Call(
    "web",
    "GET /",
    25,
    (
        Call("auth", "check", 8, (Call("sessions", "get", 2),)),
        (
            Call("catalog", "list", 30, (Call("db", "query", 4, repeat=3),)),
            Call("ads", "pick", 12),
        ),
        Call("cart", "get", 14, (Call("pricing", "quote", 9),)),
        Call("reviews", "top", 10, probability=0.4),
        Call("audit", "record", 20, awaited=False),
        Call("web", "render", 18),
    ),
)
