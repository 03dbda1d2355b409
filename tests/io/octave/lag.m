# Octave's own spellings
1;
function y = twice(x)
  y = 2*x;
endfunction
tau = 2; tau *= 3;
A = -eye(3)/tau + diag([1 1], -1);
B(3, 1) = 0; B(1) = exp(-1);
n = 0;
do
  n++;
until n != 1
if n printf("n = %d; B = \"0\"\n", twice(n)); endif
