"""The sewave command. linear.py and nonlinear.py are links to the files in demos/."""
