"""Kinds that were written apart from the learner, to be measured before anyone who tunes it has read them."""

KINDS = ()
