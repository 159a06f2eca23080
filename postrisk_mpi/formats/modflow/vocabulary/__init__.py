"""Every package, block and option of MODFLOW and MT3D, and what postrisk does about it.

The programs decide the answer, and apply whatever their input says. A word still matters to postrisk in two
ways. It can change what postrisk must read or write, as BEDK overrules an uncertain bed conductivity. And it
can change the equations, which the twin must follow. So each word is in one of three classes:

- understood: the readers and the twin act on it;
- harmless: it only concerns output, sizes, checks or the way to the solution;
- reported: the twin leaves it out or simplifies it, and `postrisk check` names it.

A word in none of them is unknown, and `case/modflow/words.py` stops the case or warns.
"""
