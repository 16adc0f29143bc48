"""`monitor`: bets on each start, and the state from which the next call goes on."""
