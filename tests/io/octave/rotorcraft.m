% Entries set one at a time, and a Ts that belongs to c2d
clear, clc
m = 1.2; k = 3e-6; arm = 0.22; drag = 0.3; g = 9.81;
inertia = diag([6e-3 7e-3 1.1e-2]);
A = zeros(8);
A(1:4, 5:end) = eye(4);
A(5, 5) = -drag/m;
A(6:8, 6:8) = -inertia \ (1e-3*ones(3));
A(end, 2) = g*sind(30);
B = zeros(8, 4);
b = k/m*ones(1, 4);
B(5, :) = b;
B(6, [1 3]) = arm*k/inertia(1, 1)*[1 -1];
B(7, 2:2:4) = [1; -1]*arm*k/inertia(5);
B(8, :) = (-1).^(0:3) .* B(5, :);
C = [eye(4), zeros(4)];
D = 0;
Ts = 0.05;
sampled = c2d(ss(A, B, C, D), Ts, 'zoh');
K = dlqr(sampled.a, sampled.b, eye(8), 1e-9*eye(4));
x = ones(8, 1); n = 0;
while n < 5
    x = (sampled.a - sampled.b*K)*x; n = n + 1;
end
