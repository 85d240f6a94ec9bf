"""Rerun the experiments of all five papers. The arguments are those of each script."""

import subprocess
import sys

PAPERS = ("garnier2007", "ahmed2006", "kozlowski", "romano", "varanasi2016")

if __name__ == "__main__":
    codes = [
        subprocess.call([sys.executable, "-m", f"experiments.{name}", *sys.argv[1:]])
        for name in PAPERS
    ]
    sys.exit(any(codes))
