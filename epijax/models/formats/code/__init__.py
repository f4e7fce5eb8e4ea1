"""Models as scripts in R, MATLAB, Julia and Python hold them. The code is followed symbolically, and never run."""
