% Writes answers.json and the saved files. Run `octave make_answers.m` in this folder.
1;
function answer = plant_of(name)
  text = fileread([name '.m']);
  % A function's variables would be gone once it returned.
  text = regexprep(text, '^function [^\n]*\n(.*?)report\(K\);.*', '$1');
  answer = run_text(text);
end

function answer = run_text(text)
  % The pictures need a screen, and clear all would remove these functions.
  eval(regexprep(text, '(?m)^(figure|title|grid|clear all)[^\n]*', ''));
  if exist('plant', 'var')
    model = plant;
  elseif exist('continuous', 'var')
    model = c2d(continuous, 1/50);
  elseif exist('C', 'var')
    model = ss(A, B, C, zeros(rows(C), columns(B)));
  else
    model = ss(A, B);
  end
  answer = answer_for(model);
end

function answer = answer_for(model)
  [A, B, C, D, dt] = ssdata(model);
  answer = struct('A', packed(A), 'B', packed(B), 'C', packed(C), 'D', packed(D), ...
                  'dt', dt, 'states', isa(model, 'ss') && isempty(model.e));
end

function text = packed(x)
  text = sprintf('%.17g ', size(x), real(x.'), imag(x.'));
end

pkg load control
for name = {'cart', 'rotorcraft', 'drive', 'motor', 'tank', 'sampled', 'lag'}
  answers.scripts.(name{1}) = plant_of(name{1});
end
a = 5; v = [1 2 3]; M = [1 2; 3 4];
answers.expressions = {};
for line = strsplit(strtrim(fileread('expressions.txt')), "\n")
  eval(['x = ' strrep(line{1}, '\n', "\n") ';']);
  answers.expressions{end + 1} = packed(x);
end
answers.models = {};
for line = strsplit(strtrim(fileread('models.txt')), "\n")
  answers.models{end + 1} = run_text(['A = [0 1; -2 -3]; B = [0; 1];' line{1} 'plant = G;']);
end

save_header_format_string('# Created by Octave');
A = [0.9 0.1; 0 0.8]; B = [0; 1]; title = 'Rig – axis 2 – warm – 3 – 4'; Ts = 0.1;
save dashes.txt A B title Ts
title = "a\r\nb\r\nc\r\nd\r\ne";
save line_ends.txt A B title Ts
p = struct('A', A, 'B', B, 'found', find([1 0 1]), 'C', [1 0]);
save found.txt p
% Octave 6 wrote 0*(1:2) + 1 in this way.
save flat_range.txt A B
file = fopen('flat_range.txt', 'a');
fputs(file, "# name: C\n# type: range\n# base, limit, increment\n1 2 0\n");
fclose(file);
for format = {'-text', '-v6', '-v7'; 'appended.txt', 'appended_v6.mat', 'appended.mat'}
  A = magic(5); B = ones(5, 2);
  save(format{:}, 'A', 'B');
  A = [0 1; -2 -3]; B = [0; 1];
  save('-append', format{:}, 'A', 'B');
end
for name = {'dashes.txt', 'line_ends.txt', 'found.txt', 'flat_range.txt', ...
            'appended.txt', 'appended_v6.mat', 'appended.mat'}
  p = load(name{1});
  if isfield(p, 'p'), p = p.p; end
  if ~isfield(p, 'C'), p.C = eye(2); end
  if ~isfield(p, 'Ts'), p.Ts = 0; end
  answers.files.(name{1}) = answer_for(ss(p.A, p.B, full(p.C + 0), 0, p.Ts));
end
file = fopen('answers.json', 'w');
fputs(file, strrep(jsonencode(answers), '",', "\",\n"));
fclose(file);

clear
save_header_format_string('# Created by Octave');
A = sparse([0 1; -2 -3]); B = eye(2); C = single([1 0.5]); D = int8([0 2]); Ts = 0;
turn = eye(3)(:, [2 3 1]); back = eye(3)([2 3 1], :); z = [1+2i 3]; t = 0:0.1:0.3;
flags = sparse([true false]); yes = true; cube = reshape(1:8, 2, 2, 2); none = [];
note = "two\n# name: A\n# type: scalar\n9\n"; rows_ = ['ab'; 'cd']; gap = NA;
cells = {1, 'a'; [1 2], {}}; list = struct('k', {1, 2}); p.q.A = 7;
handle = (@(A) @(x) A*x)(9); object = ss(-9, 9, 9, 9);
global shared
shared = 2; order = 2.5; large = sparse(1, 1, 1, 6000, 6000);
save workspace.txt
clear handle object turn back
save -v7 workspace.mat
