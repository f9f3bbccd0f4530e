"""Generate scans from a body model, or score a learned body against a subject's scans."""

import argparse
import json
from pathlib import Path

from cloaf.cli import options
from cloaf.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    make = actions.add_parser("generate", help="write scans in X-Humans' layout", allow_abbrev=False)
    make.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="gets a folder for each subject")
    make.add_argument(
        "--motions", type=Path, metavar="DIR", help="with folders train, val and test (default: a shipped pose model)"
    )
    make.add_argument("--subjects", type=options.at_least(int, 1), default=1, help="the first has the mean shape")
    make.add_argument("--frames", type=options.at_least(int, 1), default=200, help="of each subject, for training")
    make.add_argument("--held-out", type=options.at_least(int, 0), default=20, help="frames for val, and for test")
    make.add_argument("--clothing", type=options.at_least(float, 0.0), default=0.0, metavar="METRES")
    make.add_argument("--rgbd", action="store_true", help="also render a depth and a colour image of each scan")
    make.add_argument("--seed", type=options.at_least(int, 0), default=0)
    options.add_body(make)

    score = actions.add_parser("score", help="IoU, Chamfer distance and normal consistency", allow_abbrev=False)
    score.add_argument("subjects", type=Path, nargs="+", metavar="DIR", help="a subject, or a folder of subjects")
    options.add_model(score, None)
    options.add_body(score)
    score.add_argument("--split", choices=("train", "val", "test"), default="test")
    score.add_argument("--every", type=options.at_least(int, 1), default=1, help="score only every n-th frame")
    score.add_argument("--unit", choices=options.UNITS, default="m", help="of the scans")
    score.add_argument("--json", action="store_true", help="print one JSON object in place of the table")


def _generate(args: argparse.Namespace) -> None:
    import shutil

    import numpy as np

    from cloaf.datasets.generated_scans import write_subject
    from cloaf.io.bodies import load_body

    if args.clothing > 0.1:
        raise InputError(f"--clothing is {args.clothing}, which is too thick to be in metres; 2 cm is 0.02")
    body, counts = load_body(args.body), {"train": args.frames, "val": args.held_out, "test": args.held_out}
    names = ["mean", *(f"shape{args.seed}_{number}" for number in range(1, args.subjects))]
    folders = [args.output / (name + "_clothed" * (args.clothing > 0)) for name in names]
    options.check_writable(folders[0])
    for number, folder in enumerate(folders):
        if folder.exists():
            print(f"{folder}: is there already, and is kept")
            continue
        rng, scratch = np.random.default_rng([args.seed, number]), folder.with_name(f".{folder.name}.partial")
        shape = rng.normal(size=min(10, body.num_shapes)).clip(-2, 2) * (number > 0)
        shutil.rmtree(scratch, ignore_errors=True)
        write_subject(scratch, body, shape, counts, rng, motions=args.motions, clothing=args.clothing, rgbd=args.rgbd)
        scratch.rename(folder)
        print(folder)


def _score(args: argparse.Namespace) -> None:
    from cloaf.datasets.scans import Scans, gender_of, read_people, subject_folders
    from cloaf.io.bodies import FAMILIES, OPEN_SMPLX, load_body
    from cloaf.occupancy.loading import family_of, named
    from cloaf.occupancy.scan_quality import score_people

    family, gender = family_of(args.model), gender_of(subject_folders(args.subjects)[0])
    model = named(args.model, body := load_body(args.body, gender=gender, family=family))
    settings, path = Scans(subjects=args.subjects, unit=args.unit, every=args.every), args.body
    people = read_people(
        settings, args.split, path if model.body is body else OPEN_SMPLX, FAMILIES[model.body.num_joints]
    )
    if not people:
        raise InputError(f"{args.subjects[0]}: has no {args.split} scans; choose another --split")
    report = score_people(model, people)
    if args.json:
        print(json.dumps(report))
        return
    print(f"{report['frames']} scans of {len(people)} subjects\n{'':26}{'learned':>9}{'bare mesh':>11}")
    for name, value in report["learned"].items():
        print(f"{name:26}{value:9.3f}{report['bare'][name]:11.3f}")


def run(args: argparse.Namespace) -> int:
    (_generate if args.action == "generate" else _score)(args)
    return 0
