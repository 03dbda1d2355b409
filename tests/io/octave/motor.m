% A transfer function, written in s
R = 2; L = 0.4; J = 0.02; b = 0.15; K = 0.05;
s = tf('s');
plant = K/((J*s + b)*(L*s + R) + K^2)/s^2*(1 - s/30);
