"""What a script computes, as formulas. What is not understood is carried along as unknown, with its cause."""
