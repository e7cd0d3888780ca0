"""Print every speed target beside what this machine measures. Arguments choose some: run.py closed endemic"""

import importlib
import os
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path += [str(HERE.parent), str(HERE.parents[1] / "demos" / "papers")]

if __name__ == "__main__":
    os.environ["KERMACK_COMPILE"] = "always"  # time the state that repeated calls reach; bench_startup times the first
    names = sys.argv[1:] or sorted(path.stem.removeprefix("bench_") for path in HERE.glob("bench_*.py"))
    print(f"{'':58}{'measured':>9}{'at most':>9}")
    for name in names:
        for row in importlib.import_module(f"bench_{name}").rows():
            target = "" if row.at_most is None else f"{row.at_most:.3g}"
            verdict = "" if row.at_most is None else "met" if row.measured <= row.at_most else "MISSED"
            print(f"{row.what:58}{row.measured:9.3g}{target:>9}  {verdict:7}{row.detail}", flush=True)
