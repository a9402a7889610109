"""The backward method: sweeps of backward induction, until play settles."""
