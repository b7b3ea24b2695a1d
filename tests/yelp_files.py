"""Small files in the layouts of the Yelp Open Dataset, and the plain facts that they were written from."""

import json
import random

USERS = [f"user{i:02}" for i in range(24)]
YEARS = range(2010, 2019)
# Nine shops on a 3 × 3 lattice, so that each is a district of its own.
SHOPS = {f"r{r}c{c}": (-80.0 + c**2 / 10, 35.0 + r / 10) for r in (1, 2, 3) for c in (1, 2, 3)}
FRIENDS = {user: [USERS[i - 1], USERS[i - 5], "stranger"] for i, user in enumerate(USERS) if i}
JOINED = {user: 2006 + i % 7 for i, user in enumerate(USERS)}
ELITE = {user: [[], [2009, 2012], [2019, 2020, 2021]][i % 3] for i, user in enumerate(USERS)}


def _reviews():
    draw = random.Random(0)
    counts = dict.fromkeys(USERS, 70) | {"occasional": 20}
    return [
        {"user_id": user, "business_id": draw.choice([*SHOPS, "elsewhere"]), "year": draw.randint(2009, 2019)}
        | {name: draw.randint(1, 5) for name in ("stars", "useful", "funny", "cool")}
        for user, count in counts.items()
        for _ in range(count)
    ]


REVIEWS = _reviews()
LAYOUTS = {
    "arrays": {"listed": list, "elite": list, "clock": "", "prefix": ""},
    "spaced": {
        "listed": lambda items: ", ".join(items) or "None",
        "elite": lambda years: ", ".join(map(str, years)) or "None",
        "clock": "",
        "prefix": "yelp_academic_dataset_",
    },
    "2022": {
        "listed": lambda items: ", ".join(items) or "None",
        "elite": lambda years: ",".join(map(str, years)).replace("2020", "20,20"),
        "clock": " 18:30:00",
        "prefix": "yelp_academic_dataset_",
    },
}


def write_yelp(folder, layout):
    listed, elite, clock, prefix = LAYOUTS[layout].values()
    places = {shop: ("Charlotte", *place) for shop, place in SHOPS.items()}
    places |= {
        "elsewhere": ("Reno", -119.8, 39.5),
        "unplaced": ("charlotte ", None, None),
        "lost": (None, 0, 0),
    }
    tables = {
        "business": [
            {"business_id": shop, "city": city, "state": "NC", "longitude": x, "latitude": y}
            for shop, (city, x, y) in places.items()
        ],
        "review": [r | {"date": f"{r['year']}-06-01{clock}", "text": 'A 12" pizza,\nyes'} for r in REVIEWS],
        "user": [
            {"user_id": user, "yelping_since": f"{JOINED.get(user, 2008)}-03-01{clock}", "useful": 999}
            | {"friends": listed(FRIENDS.get(user, [])), "elite": elite(ELITE.get(user, []))}
            for user in [*USERS, "occasional"]
        ],
    }
    for name, records in tables.items():
        (folder / f"{prefix}{name}.json").write_text("".join(json.dumps(record) + "\n" for record in records))
    return folder


def mean_stars():
    stars = {}
    for review in REVIEWS:
        if review["user_id"] in USERS and review["business_id"] in SHOPS and review["year"] in YEARS:
            stars.setdefault((review["user_id"], review["business_id"], review["year"]), []).append(
                review["stars"]
            )
    return {cell: sum(given) / len(given) for cell, given in stars.items()}
