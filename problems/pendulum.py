"""A stand-in for a simulator: `python3 pendulum.py LENGTH DAMPING` prints one number.

It lets a pendulum go from one radian, and says how far it is from a designer's wishes: to be at
rest after three seconds, and to first pass the bottom after half a second.
"""

import math
import sys

length, damping = map(float, sys.argv[1:])
angle, speed, step, crossing = 1.0, 0.0, 0.001, 3.0
for tick in range(3000):
    speed -= step * (9.81 / length * math.sin(angle) + damping * speed)
    before, angle = angle, angle + step * speed
    if before > 0 >= angle:
        crossing = min(crossing, step * (tick + before / (before - angle)))
energy = speed**2 * length / 2 + 9.81 * (1 - math.cos(angle))
print(f"first crossing after {crossing:.4f} s")
print(energy + 100 * (crossing - 0.5) ** 2 + 0.01 * damping)
