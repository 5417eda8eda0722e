% Run by test_matlab.py, which defines `endpoint`, `late_endpoint` and `transport`.
% The antenna is 4 x 6.
dma = DmactlClient(endpoint, 'Transport', transport, 'Name', 'Prüfstand "1" 100%');
assert(dma.status().aperture.strips, 4);

% The SINR, worked out here from the complex arrays that went in and came out.
randn('state', 1);
channels = {1e-3 * complex(randn(4, 6), randn(4, 6)), 1e-3 * randn(4, 6)};
solution = dma.reconfigure(struct('channel', channels, 'sinr_db', {20, 14}, 'noise_dbm', -80));
aperture = solution.aperture;
guide = exp(-complex(aperture.attenuation_per_m, aperture.propagation_rad_per_m) ...
    * aperture.element_spacing_m * (0:5));
received = zeros(2);
for k = 1:2
    received(k, :) = sum(channels{k} .* guide .* solution.weights, 2).' * solution.precoders;
end
power = abs(received) .^ 2;
assert(10 * log10(diag(power) ./ (sum(power, 2) - diag(power) + 1e-8)), [20; 14], 1e-3);
assert(dma.measure('pilots', 1e6).received, received, 1e-6);

% Half the amplitude arrived, so the trim must add 6 dB.
assert(dma.trim(received / 2).added_power_db, 20 * log10(2), 1e-3);

% One user is sent bare, with a scalar for a matrix; fields that others have are empty.
one = dma.reconfigure(struct('position_m', [0.1; 0; 0.5], 'sinr_db', 15));
assert(size(one.precoders), [4 1]);
assert(dma.trim(dma.measure().received).sinr_db, 15, 1e-3);
mixed = struct('range_m', {1, []}, 'theta_deg', {-30, []}, 'position_m', {[], [0.4 0 1]}, ...
    'sinr_db', 10, 'name', {'Büro', []});
planned = dma.plan(mixed, 'method', 'gmlch', 'center', [0 0.4], 'seed', 1234567);
assert(planned.users{1}.name, 'Büro');
assert(dma.plan(planned.users).sinr_db, [10; 10], 1e-3);

states = reshape(0:23, 4, 6);
assert(dma.apply(states, [1; 2; 3; 4] / 100).precoders, complex([1; 2; 3; 4] / 100), 1e-15);
assert(dma.current().states, states);
assert(isempty(dma.apply(states).precoders));
assert(strncmp(dma.call('history.list', 'limit', 1).changes.client, dma.Name, numel(dma.Name)));

% A receiver of our own, which knows the ideal table's 256 states and hears the first channel.
weights = @(states) 1i * (1 + exp(2i * pi * states / 256)) / 2;
hears = @(solution) sum(channels{1} .* guide .* weights(solution.states), 2).' * solution.precoders;
assert(dma.sound(hears, 'Büro').name, 'Büro');
served = dma.reconfigure(struct('learnt', 'Büro', 'sinr_db', 20));
assert(20 * log10(abs(hears(served))), -75 + 20, 0.01);
assert(dma.runJob('close_loop', @(solution) hears(solution) / 2).trims, 1);
rand('state', 1);
logged = floor(256 * rand(12, 4, 6));
gains = zeros(12, 1, 4);
for k = 1:12
    gains(k, 1, :) = hears(struct('states', squeeze(logged(k, :, :)), 'precoders', eye(4)));
end
gains(2, 1, 3) = NaN;
learnt = dma.learn({'log'}, logged, 'received', gains);
assert([learnt.missing, learnt.error_db < -40], [1 1]);
focused = dma.focus(@(solution) 20 * log10(abs(hears(solution))), 'readings', 10);
assert(20 * log10(abs(hears(focused.solution))), focused.best_dbm, 1e-6);
dma.call('learnt.delete', 'names', {'Büro', 'log'});

dma.Lease = dma.call('lease.acquire', 'holder', 'bench').lease;
other = DmactlClient(endpoint, 'Transport', transport);
mistyped = DmactlClient('localhost:5570', 'Transport', transport);
refusals = {
    @() other.apply(states), 'dmactl:leased', 'bench'
    @() dma.apply(states'), 'dmactl:invalid', 'states: has shape [6, 4]'
    @() dma.plan(mixed, 'methd', 'direct'), 'dmactl:invalid', 'did you mean method'
    @() dma.plan(struct('range_m', {1, 1}, 'theta_deg', 0, 'sinr_db', 20)), 'dmactl:infeasible', 'user'
    @() dma.reconfigure(mixed, 'if_generation', NaN), 'dmactl:invalid', 'must be finite'
    @() dma.sound(@(solution) error('radio:off', 'no power'), 'a'), 'radio:off', 'no power'
    @() dma.focus(@(solution) NaN), 'dmactl:invalid', 'reading 1 is NaN'
    @() dma.call('nothing'), 'dmactl:invalid', 'nothing'
    @() mistyped.status(), 'dmactl:invalid', 'should be like'
    @() DmactlClient(endpoint, 'Timeout', 1), 'dmactl:invalid', 'TimeoutS'
    @() DmactlClient(endpoint, 'Transport', 'pigeon'), 'dmactl:transport', 'javaaddpath'
};
for k = 1:rows(refusals)
    failure = struct('identifier', 'none', 'message', '');
    try
        refusals{k, 1}();
    catch failure
    end
    assert(failure.identifier, refusals{k, 2});
    assert(~isempty(strfind(failure.message, refusals{k, 3})), failure.message);
end
dma.call('lease.release', 'lease', dma.Lease);
other.close();
dma.close();

% A request that timed out must not reach a daemon that appears later.
late = DmactlClient(late_endpoint, 'Transport', transport, 'TimeoutS', 0.2);
try
    late.apply(states);
catch failure
    printf('%s\n', failure.identifier);
    fflush(stdout);
end
fread(stdin, 1);
late.TimeoutS = 60;
assert(late.status(), 'status');
late.close();
disp('passed');
