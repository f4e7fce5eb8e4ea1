"""The defining equations of each kind of threshold, as a `Problem`; guesses for them; and their normal forms."""
