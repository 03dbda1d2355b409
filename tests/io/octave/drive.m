function drive()
% Wrapped in a function, with its constants in a struct
p.J = [2e-3, 5e-3];
p.shaft = struct('k', 40, 'd', 0.02);
stiffness = p.shaft.k*[1 -1; -1 1];
damping = p.shaft.d*[1 -1
                    -1  1];
mass = diag(p.J);
A = [zeros(2) eye(2); ...
     % -inv(mass)*stiffness, zeros(2)
     -inv(mass)*stiffness, -mass^-1*damping];
B = [0 0 1/p.J(1) ...
     % 1/p.J(2)
     0]';
C = [0 0 0 60/(2*pi)];
K = place(A, B, -sqrt(p.shaft.k)*(1:4));
report(K);
end

function report(K)
A = K'*K;
disp(A)
end
