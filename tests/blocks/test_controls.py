import subprocess
import sys


def test_controls_read_standard_input_and_never_run_it():
    code = (
        "import time; from gnuradio import rice; got = []\n"
        "rice.start_controls({'gain': got.append})\n"
        "while len(got) < 2: time.sleep(0.01)\n"
        "print(got)"
    )
    lines = "gain 3\ngain nan\ngain exit()\n\n\xff\ngain -4.5\n"
    done = subprocess.run([sys.executable, "-c", code], input=lines, capture_output=True, text=True)
    assert "[3.0, -4.5]" in done.stdout and done.stderr == ""
