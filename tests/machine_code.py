"""Read the x86 code that XLA makes of a job, and find loops that take one patient at a time.

Such a loop is several times as slow as one that fills a vector register, and gives the same
numbers. It needs objdump.
"""

import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

FUNCTION = re.compile(r"^[0-9a-f]+ <(.*)>:\n((?:.+\n)+)", re.MULTILINE)
INSTRUCTION = re.compile(r"^ *([0-9a-f]+):\t(.*)", re.MULTILINE)
PRODUCT = r"^v?(?:fn?m\w+|mul|div){}[sd]\b"
ONE_AT_A_TIME, SEVERAL = (re.compile(PRODUCT.format(kind), re.MULTILINE) for kind in "sp")
STORE = re.compile(r"^v?movs[sd] +%xmm\d+,.*\(", re.MULTILINE)
BOUND = re.compile(r"^cmp\w* +\$0x([0-9a-f]+)", re.MULTILINE)


def innermost_loops(code: str) -> Iterator[str]:
    lines = [(int(address, 16), text) for address, text in INSTRUCTION.findall(code)]
    jumps = [(re.match(r"j\w+ +([0-9a-f]+) ", text), address) for address, text in lines]
    spans = [(int(jump[1], 16), end) for jump, end in jumps if jump and int(jump[1], 16) <= end]
    for start, end in spans:
        if not any(start <= other_start and other_end < end for other_start, other_end in spans):
            yield "\n".join(text for address, text in lines if start <= address <= end)


def patient_loops(folder: Path, rows: int) -> tuple[int, list[str]]:
    """How many loops that multiply are vectorised, and the kernel of each slow one.

    `folder` is XLA's dump. A loop runs over the patients if it counts their `rows`, or their bytes.
    """
    command = ["objdump", "--disassemble", "--no-show-raw-insn", *folder.glob("*.o")]
    vectorised, slow = 0, []
    for name, code in FUNCTION.findall(subprocess.check_output(command, text=True)):
        loops = list(innermost_loops(code))
        vectorised += (fast := sum(bool(SEVERAL.search(loop)) for loop in loops))
        for loop in loops:
            is_long = {int(bound, 16) for bound in BOUND.findall(loop)} & {rows, 4 * rows, 8 * rows}
            # Beside a vectorised loop that stores, LLVM keeps a copy for arrays that overlap.
            is_spare = fast and STORE.search(loop)
            if is_long and ONE_AT_A_TIME.search(loop) and not (SEVERAL.search(loop) or is_spare):
                slow.append(name)
    return vectorised, slow
