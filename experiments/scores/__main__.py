"""Measure the tables of quality, two at a time, and write them into the manual.

python -m experiments.scores [NAME ...] --data DIR [--again]
"""

from experiments import manual, scores

if __name__ == "__main__":
    manual.main(scores.measure, scores.NAMES, workers=2)
