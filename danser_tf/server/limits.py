"""The most that one request may ask for or send. docs/server.md states each of these."""

BODY_BYTES = 2**20
K = 1000
K_WITH_REASONS = 100
SHORTLIST = 10_000
IDS = 1000  # in one list of a request
CANDIDATES = 10_000
EVENTS = 1000  # in one request
ID_LENGTH = 256  # characters; this also holds for an event's kind and id, a verb and `at_most`
WHERE_LENGTH = 2000
RATING = 1e9  # either side of zero
FUTURE_SECONDS = 86_400  # that a client's clock may be ahead
FRESH_EVENTS = 5000  # of one user, the latest, that count before an update has taken them in
