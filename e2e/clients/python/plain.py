"""redis-py as the client of one server: works until told to stop, and never retries."""

import sys
from itertools import count

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from client import expect

KEYS = [f"plain:{number}" for number in range(50)]


def main() -> None:
    redis = Redis(host="127.0.0.1", port=int(sys.argv[1]), retry=Retry(NoBackoff(), 0))
    double = redis.register_script("return 2 * redis.call('INCR', KEYS[1])")
    for turn in count(1):
        pipeline = redis.pipeline(transaction=False)
        for key in KEYS:
            pipeline.incr(key)
        expect(pipeline.execute(), [turn] * len(KEYS))
        expect(redis.mget(KEYS), [str(turn).encode()] * len(KEYS))
        tag = KEYS[turn % len(KEYS)]
        transaction = redis.pipeline()
        transaction.rpush(f"{{{tag}}}queue", turn)
        transaction.get(tag)
        expect(transaction.execute(), [1, str(turn).encode()])
        expect(redis.blpop([f"{{{tag}}}queue"], 1), (f"{{{tag}}}queue".encode(), b"%d" % turn))
        expect(double(keys=["turns"]), 2 * turn)
        if redis.exists("stop"):
            expect(set(redis.scan_iter("plain:*", count=1000)), {key.encode() for key in KEYS})
            return


if __name__ == "__main__":
    main()
