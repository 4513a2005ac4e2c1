"""Rules that start from risk.

Most treatments act on a relative scale: one odds ratio, or one share of a cost. The absolute benefit then follows the
baseline risk, which is a main effect, and so is learned far better than any interaction (Kent et al., the PATH
statement, 2020).
"""
