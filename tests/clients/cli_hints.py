"""Types the start of some commands into redis-cli on a terminal, and waits for its hints."""

import os
import select
import subprocess
import sys
import termios

HINTS = {
    "getrange ": "key start end",
    "zadd board ": "[NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
    "memory usage ": "key [SAMPLES count]",
    # redis-cli cannot know this one by itself.
    "delmatch ": "pattern",
}
CLEAR_LINE = b"\x15"

keyboard, terminal = os.openpty()
termios.tcsetwinsize(terminal, (24, 200))
cli = subprocess.Popen(
    ["redis-cli", "-h", "127.0.0.1", "-p", sys.argv[1]],
    stdin=terminal,
    stdout=terminal,
    env={**os.environ, "TERM": "xterm", "REDISCLI_HISTFILE": os.devnull},
)


def expect(text):
    screen = b""
    while text.encode() not in screen:
        assert select.select([keyboard], [], [], 30)[0], (text, screen[-300:])
        screen += os.read(keyboard, 4096)


try:
    expect("> ")
    for typed, hint in HINTS.items():
        os.write(keyboard, CLEAR_LINE + typed.encode())
        expect(hint)
finally:
    cli.kill()
    cli.wait()
print("ok")
