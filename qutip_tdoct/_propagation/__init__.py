"""The discrete problem in plain arrays, and the sweeps over it. No QuTiP here."""
