"""One batch over several processes. Start one on each host, with the first host's address:

    python several_hosts.py 127.0.0.1:8476 2 0 &
    python several_hosts.py 127.0.0.1:8476 2 1

Without arguments it runs as one process, and finds the same results.
"""

import sys

import jax

import jax_meabc as jm

if len(sys.argv) > 1:
    address, count, rank = sys.argv[1:]
    jax.distributed.initialize(address, int(count), int(rank), coordinator_bind_address=address)
jax.config.update("jax_enable_x64", True)

# Every process makes the same call, and gets all the results.
result = jm.run_batch(jax.random.split(jax.random.key(0), 37), jm.problems.get("colville"))
print(f"{result.success.sum()} of 37 runs succeeded on {jax.device_count()} devices")
print("evaluations:", result.nfev.tolist())
assert result.success.all()
