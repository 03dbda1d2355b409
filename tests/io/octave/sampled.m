% The plant is what c2d returns
w = 2*pi*1.5;
continuous = ss([0 1; -w^2 -0.2*w], [0 w^2].', [1 0], 0);
[A, B, C, D] = ssdata(c2d(continuous, 1/50));
