% A discrete transfer function, whose sampling time is only in its model
num = 0.3*[1 -0.5];
den = conv([1 -0.9], poly([0.8+0.1i, 0.8-0.1i]));
plant = tf(num, den, 0.25);
