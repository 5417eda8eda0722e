classdef DmactlClient < handle
    %DMACTLCLIENT A connection to `dmactl serve`, from MATLAB or GNU Octave.
    %
    %   dma = DmactlClient('tcp://127.0.0.1:5570', 'TimeoutS', 10);
    %   users = struct('range_m', {1, 0.8}, 'theta_deg', {-20, 35}, 'sinr_db', 20);
    %   solution = dma.reconfigure(users, 'method', 'direct');
    %   solution.precoders    % complex, feeds by users, in sqrt(mW)
    %
    %   Options: TimeoutS, Name (for the history), Key (a file from `dmactl keys add`) and
    %   Transport ('zeromq', 'jeromq' or 'pyzmq'; by default, the first that is installed).
    %   A refusal raises the error dmactl:KIND, such as dmactl:infeasible. After dmactl:timeout
    %   the outcome is unknown, and the client still works.

    properties
        TimeoutS = 60
        Name = 'MATLAB'
        Lease = ''  % the token from lease.acquire, sent with each change
    end

    properties (SetAccess = private)
        Endpoint = 'tcp://127.0.0.1:5570'
        Transport = ''
    end

    properties (Access = private)
        Key = ''
        Context = []
        Socket = []
        Waiting = false
    end

    methods
        function self = DmactlClient(varargin)
            if mod(nargin, 2)
                self.Endpoint = char(varargin{1});
                varargin(1) = [];
            end
            for k = 1:2:numel(varargin)
                option = char(varargin{k});
                if ~any(strcmp(option, {'TimeoutS', 'Name', 'Key', 'Transport'}))
                    error('dmactl:invalid', ...
                        'unknown option %s; use TimeoutS, Name, Key or Transport', option);
                end
                self.(option) = varargin{k + 1};
            end
            self.Transport = chooseTransport(char(self.Transport));
            if ~isempty(self.Key)
                self.Key = readKey(char(self.Key));
            end
        end

        function result = status(self)
            result = self.call('status');
        end

        function solution = current(self)
            solution = self.call('current');
        end

        function solution = plan(self, users, varargin)
            %PLAN Solve for a struct array or cell array of users, and touch nothing.
            solution = self.call('plan', 'users', users, varargin{:});
        end

        function solution = reconfigure(self, users, varargin)
            %RECONFIGURE Solve and apply. Returns once the hardware has the pattern.
            solution = self.control('reconfigure', 'users', users, varargin{:});
        end

        function solution = apply(self, states, precoders, varargin)
            %APPLY Set states (counted from 0) by hand. Without precoders, nothing is transmitted.
            if nargin < 3
                precoders = [];
            end
            solution = self.control('apply', 'states', states, 'precoders', precoders, varargin{:});
        end

        function measurement = measure(self, varargin)
            measurement = self.control('measure', varargin{:});
        end

        function solution = trim(self, received, varargin)
            %TRIM Correct the precoders from received(user, stream), in sqrt(mW).
            solution = self.control('trim', 'received', received, varargin{:});
        end

        function solution = safe(self)
            solution = self.control('safe');
        end

        function users = sound(self, receiver, names, varargin)
            %SOUND Learn and store channels. receiver(solution) returns received(receiver, stream).
            %   With [] for the receiver, the daemon reads the simulator or the analyser.
            result = self.runJob('sound', receiver, 'names', asCells(names), varargin{:});
            users = result.users;
        end

        function users = learn(self, names, states, varargin)
            %LEARN As sound, from states(pattern, strip, element) and 'received' or 'power_dbm'.
            result = self.runJob('learn', [], 'names', asCells(names), ...
                'states', double(states), varargin{:});
            users = result.users;
        end

        function result = focus(self, receiver, varargin)
            %FOCUS Apply the pattern that gives the most power. receiver(solution) returns dBm.
            result = self.runJob('focus', receiver, varargin{:});
        end

        function result = runJob(self, method, receiver, varargin)
            %RUNJOB Start any job, answer it with receiver(solution) unless that is [], and return
            %   its result. An error here, or Ctrl-C, cancels the job.
            if ~isempty(receiver)
                varargin = [{'source', 'receiver'}, varargin];
            end
            status = self.control(method, varargin{:});
            job = status.job;
            cleanup = onCleanup(@() self.abandon(job));
            polling = {'job', job, 'wait_s', min(0.25, self.TimeoutS / 2)};
            status.wanted = [];
            while strcmp(status.state, 'running')
                if isempty(receiver) || isempty(status.wanted)
                    status = self.call('receiver.next', polling{:});
                else
                    status = self.answer(receiver, status.wanted, polling);
                end
            end
            if ~isempty(status.error)
                error(['dmactl:' status.error.kind], '%s', status.error.message);
            end
            result = status.result;
        end

        function result = call(self, method, varargin)
            %CALL Send any command, with parameters as name-value pairs. Empty ones are left out.
            if mod(numel(varargin), 2)
                error('dmactl:invalid', 'parameters go in pairs of name and value');
            end
            params = struct();
            for k = 1:2:numel(varargin)
                if ~isempty(varargin{k + 1})
                    params.(char(varargin{k})) = varargin{k + 1};
                end
            end
            request = struct('jsonrpc', '2.0', 'id', 1, 'method', char(method));
            request.params = splitComplex(params, '');
            reply = jsondecode(self.exchange(jsonencode(request)));
            if isfield(reply, 'error')
                error(['dmactl:' reply.error.data.kind], '%s', reply.error.message);
            end
            result = joinComplex(reply.result);
        end

        function close(self)
            %CLOSE Drop the socket. A later call opens another.
            socket = self.Socket;
            self.Socket = [];
            self.Waiting = false;
            if isempty(socket)
                return
            elseif strcmp(self.Transport, 'zeromq')
                zmq_close(socket);
            else
                socket.close();
                self.Context.term();
            end
        end

        function delete(self)
            self.close();
        end
    end

    methods (Access = private)
        function result = control(self, method, varargin)
            result = self.call(method, 'client', self.Name, 'lease', self.Lease, varargin{:});
        end

        function status = answer(self, receiver, wanted, polling)
            numbered = [polling, {'reading', wanted.reading}];
            try
                values = receiver(wanted.solution);
                if isempty(values) || ~isnumeric(values)
                    error('dmactl:invalid', 'the receiver must return numbers');
                end
            catch failure
                cause = failure.message(1:min(end, 200));
                self.control('receiver.answer', numbered{:}, 'error', ['error: ' cause]);
                rethrow(failure);
            end
            if strcmp(wanted.wants, 'power_dbm') && isscalar(values)
                values = {values};  % a lone NaN would travel as null, which means "not given"
            end
            try
                status = self.control('receiver.answer', numbered{:}, wanted.wants, values);
            catch failure
                if ~strcmp(failure.identifier, 'dmactl:stale')
                    rethrow(failure);
                end
                status = self.call('receiver.next', polling{:});
            end
        end

        function abandon(self, job)
            try
                if ~isempty(self.Socket)  % after a timeout, nobody would answer
                    self.control('job.cancel', 'job', job);
                end
            catch  % the error that led here says more
            end
        end

        function reply = exchange(self, request)
            if self.Waiting  % the last call was interrupted
                self.close();
            end
            if isempty(self.Socket)
                self.open();
            end
            self.Waiting = true;
            waitMs = max(1, round(min(self.TimeoutS, 2e6) * 1e3));
            socket = self.Socket;
            reply = '';
            switch self.Transport
                case 'zeromq'
                    % Octave cannot set LINGER, so even a closed socket delivers what it holds.
                    % Only this harmless question may be left waiting for a daemon.
                    probe = '{"jsonrpc":"2.0","id":0,"method":"job.list"}';
                    if ~isempty(octaveExchange(socket, probe, waitMs))
                        reply = octaveExchange(socket, request, waitMs);
                    end
                case 'jeromq'
                    socket.setReceiveTimeOut(int32(waitMs));
                    socket.send(request);
                    reply = char(socket.recvStr());
                case 'pyzmq'
                    socket.send_string(request);
                    if double(socket.poll(int32(waitMs)))
                        reply = char(socket.recv_string());
                    end
            end
            if isempty(reply)
                % A kept socket would deliver this request whenever a daemon next appears.
                self.close();
                error('dmactl:timeout', ['no reply from %s within %g s. Is `dmactl serve` ' ...
                    'running there, and does it need a Key? The command may still be carried ' ...
                    'out'], self.Endpoint, self.TimeoutS);
            end
            self.Waiting = false;
        end

        function open(self)
            REQ = 3;
            key = self.Key;
            try
                switch self.Transport
                    case 'zeromq'
                        self.Socket = zmq_socket(REQ);
                        if ~isempty(key)
                            zmq_setsockopt(self.Socket, ZMQ_CURVE_SERVERKEY, key.daemon_public_key);
                            zmq_setsockopt(self.Socket, ZMQ_CURVE_PUBLICKEY, key.public_key);
                            zmq_setsockopt(self.Socket, ZMQ_CURVE_SECRETKEY, key.secret_key);
                        end
                        assert(logical(zmq_connect(self.Socket, self.Endpoint)), 'bad endpoint');
                    case 'jeromq'
                        assert(isempty(key), 'keys need the transport pyzmq or zeromq');
                        self.Context = javaMethod('context', 'org.zeromq.ZMQ', int32(1));
                        self.Socket = self.Context.socket(int32(REQ));
                        self.Socket.setLinger(int32(0));
                        self.Socket.connect(self.Endpoint);
                    case 'pyzmq'
                        self.Context = py.zmq.Context();
                        self.Socket = self.Context.socket(int32(REQ));
                        py.setattr(self.Socket, 'linger', int32(0));
                        if ~isempty(key)
                            bytes = @(text) py.bytes(text, 'ascii');
                            py.setattr(self.Socket, 'curve_serverkey', bytes(key.daemon_public_key));
                            py.setattr(self.Socket, 'curve_publickey', bytes(key.public_key));
                            py.setattr(self.Socket, 'curve_secretkey', bytes(key.secret_key));
                        end
                        self.Socket.connect(self.Endpoint);
                end
            catch failure
                self.close();
                error('dmactl:invalid', ['cannot connect to "%s", which should be like ' ...
                    'tcp://127.0.0.1:5570: %s'], self.Endpoint, failure.message);
            end
        end
    end
end

function transport = chooseTransport(wanted)
    probes = struct( ...
        'zeromq', @() pkg('load', 'zeromq'), ...
        'jeromq', @() javaMethod('getFullVersion', 'org.zeromq.ZMQ'), ...
        'pyzmq', @() py.importlib.import_module('zmq'));
    for name = fieldnames(probes)'
        transport = name{1};
        if isempty(wanted) || strcmp(wanted, transport)
            try
                probes.(transport)();
                return
            catch  % not installed
            end
        end
    end
    error('dmactl:transport', ['found no ZeroMQ transport %s. For jeromq, javaaddpath its jar. ' ...
        'For pyzmq, point pyenv at a Python that has it. For zeromq, install Octave''s ' ...
        'package'], wanted);
end

function key = readKey(file)
    try
        key = jsondecode(fileread(file));
        assert(strcmp(key.format, 'dmactl-client-key'));
    catch
        error('dmactl:invalid', 'cannot read %s as a key from `dmactl keys add`', file);
    end
end

function text = octaveExchange(socket, request, waitMs)
    % zmq_recv cuts a reply short at the length given, and takes time in proportion to it.
    limit = 2^22;
    if ~isempty(regexp(request, '"method":"(calibration\.|job\.status|history\.get)', 'once'))
        limit = 2^27;
    end
    text = '';
    zmq_send(socket, uint8(request));
    if zmq_poll(socket, waitMs)
        text = char(zmq_recv(socket, limit));
    end
    if numel(text) >= limit
        error('dmactl:limit', 'the reply is over %d MB; use the transport jeromq', limit / 2^20);
    end
end

function names = asCells(names)
    if ~isempty(names)
        names = cellstr(names);
    end
end

function value = splitComplex(value, name)
    % jsonencode sends these as null: in readings a missing value, and elsewhere "not given".
    if strcmp(name, 'power_dbm') && (iscell(value) || ~isscalar(value))
        return
    elseif ~strcmp(name, 'received') && isnumeric(value) && ~all(isfinite(value(:)))
        error('dmactl:invalid', '%s: must be finite; use [] for a value that is not given', name);
    end
    % These are complex to the daemon, even when MATLAB has dropped an imaginary part of zero.
    alwaysComplex = any(strcmp(name, {'precoders', 'tone_precoders', 'received', 'channel', 'leak'}));
    if isnumeric(value) && ~isempty(value) && (alwaysComplex || ~isreal(value))
        value = struct('re', double(real(value)), 'im', double(imag(value)));
    else
        value = mapMembers(value, @splitComplex);
    end
end

function value = joinComplex(value, ~)
    if isstruct(value) && isscalar(value) && isequal(sort(fieldnames(value)), {'im'; 're'})
        value = complex(value.re, value.im);
    else
        value = mapMembers(value, @joinComplex);
    end
end

function value = mapMembers(value, convert)
    if iscell(value)
        value = cellfun(@(member) convert(member, ''), value, 'UniformOutput', false);
    elseif isstruct(value)
        for name = fieldnames(value)'
            for k = 1:numel(value)
                value(k).(name{1}) = convert(value(k).(name{1}), name{1});
            end
        end
    end
end
