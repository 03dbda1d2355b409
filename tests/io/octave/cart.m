%% A rod on a cart: named constants, then design and plots
clear all; close all; clc
format long

M = 0.8;  m = .25;   % kg
l = 0.35; g = 9.81; b = 1e-1;
J = m*l^2/3;
q = (M+m)*(J + m*l^2) - (m*l)^2;

A = [0  1                0               0
     0 -(J+m*l^2)*b/q    m^2*g*l^2/q     0
     0  0                0               1
     0 -m*l*b/q          m*g*l*(M + m)/q 0];
B = [0; (J + m*l^2)/q; 0; m*l/q];
C = [1 0 0 0; 0 0 1 0];
D = zeros(size(C, 1), size(B, 2));

states = {'x' 'v' 'angle' 'rate'};
sys = ss(A, B, C, D, 'statename', states);
poles = eig(A)
order = rank(ctrb(A, B));
if order ~= length(A), disp('it''s not controllable; A = 0'), end
[K, S, E] = lqr(A, B, C'*C, 1);
closed = ss(A - B*K, B, C, D);
t = 0:0.01:1;
for k = 1:3
    y{k} = k*sin(t);
end
figure; plot(t, y{end}), hold on
title('Angle, in % of "full" scale')
grid on
