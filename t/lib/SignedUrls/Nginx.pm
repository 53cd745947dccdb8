package SignedUrls::Nginx;

# A real nginx with the module, on free loopback ports, in a folder of its own.
#
#   TEST_NGINX_BINARY    the nginx to run (dist/nginx if it is there, else the one on PATH)
#   TEST_NGINX_MODULE    the module built for it (the one in dist/); empty if it is linked in
#   TEST_NGINX_PROBES    the same module with the `probes` feature
#   TEST_NGINX_VALGRIND  set to run nginx under memcheck
#   TEST_COMMAND         the signed-urls command (the one in dist/)
#
# In files, %%DIR%% is the folder, and %%PORT%% and %%PORT_name%% are free ports.

use strict;
use warnings;

use Carp qw(croak);
use Cwd qw(abs_path);
use Exporter qw(import);
use File::Basename qw(dirname);
use File::Path qw(make_path);
use File::Temp qw(tempdir);
use IO::Socket::INET;
use POSIX qw(WNOHANG);
use Test::More;
use Time::HiRes ();

use SignedUrls::Http;

our @EXPORT = qw($ROOT $TARGET $COMMAND run succeed spawn end slurp wait_for);

our $ROOT    = abs_path(dirname(__FILE__) . '/../../..');
our $TARGET  = $ENV{TEST_TARGET} // "$ROOT/target";
our $COMMAND = $ENV{TEST_COMMAND} // "$ROOT/dist/signed-urls";

$ENV{PATH} .= ':/usr/local/sbin:/usr/sbin';
# Clients that the tests start must go straight to loopback.
delete @ENV{ grep {/_proxy$/i} keys %ENV } unless $0 =~ m{/install/};

my @running;

# Options: main (directives for the main context), module, expected (a pattern for alerts that are
# no fault), wrapper (a command to run nginx under), and plain (no X- headers and no origin).
sub new {
    my ($class, %options) = @_;
    my $self = bless {
        binary => $ENV{TEST_NGINX_BINARY} // (-x "$ROOT/dist/nginx" ? "$ROOT/dist/nginx" : 'nginx'),
        module => $ENV{TEST_NGINX_MODULE} // "$ROOT/dist/ngx_http_signed_urls_module.so",
        dir    => tempdir('signed-urls-XXXXXX', TMPDIR => 1, CLEANUP => 1),
        ports  => {},
        owner  => $$,
        %options,
    }, $class;
    return $self;
}

sub dir { return $_[0]{dir} }
sub pid { return $_[0]{pid} }

sub port {
    my ($self, $name) = @_;
    return $self->{ports}{ $name // '' } //= free_port();
}

sub base { return 'http://127.0.0.1:' . $_[0]->port($_[1]) }

# Below the range that the kernel gives to clients, so none takes it before nginx binds it.
my %given;

sub free_port {
    for (1 .. 1000) {
        my $port = 10_000 + int rand 20_000;
        return $port if !$given{$port}++ && IO::Socket::INET->new(LocalAddr => "127.0.0.1:$port", Listen => 1);
    }
    croak 'no free port';
}

sub write {
    my ($self, %files) = @_;
    for my $name (keys %files) {
        my $text = $files{$name};
        $text =~ s/%%DIR%%/$self->{dir}/g;
        $text =~ s/%%PORT(?:_(\w+))?%%/$self->port($1)/ge;
        make_path(dirname("$self->{dir}/$name"));
        open my $file, '>:raw', "$self->{dir}/$name" or croak "$name: $!";
        print {$file} $text;
        close $file or croak "$name: $!";
    }
    return $self;
}

# Files under html/, each holding its own path.
sub serve {
    my ($self, @paths) = @_;
    return $self->write(map { ("html$_" => $_) } @paths);
}

# A throwaway certificate, as tls.crt and tls.key.
sub certificate {
    my ($self) = @_;
    succeed(qw(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test),
        '-keyout', "$self->{dir}/tls.key", '-out', "$self->{dir}/tls.crt");
    return $self;
}

# A throwaway RSA or P-256 key, as NAME.key and NAME.pem.
sub key_pair {
    my ($self, $name, $kind) = @_;
    my @kind = $kind eq 'RSA' ? qw(RSA -pkeyopt rsa_keygen_bits:2048) : qw(EC -pkeyopt ec_paramgen_curve:P-256);
    succeed(qw(openssl genpkey -algorithm), @kind, '-out', "$self->{dir}/$name.key");
    succeed(qw(openssl pkey -pubout -in), "$self->{dir}/$name.key", '-out', "$self->{dir}/$name.pem");
    return $self;
}

# Writes nginx.conf around the inside of an http block, or around none. Responses show the
# verdict in X- headers, and %%PORT_origin%% answers with the target that it was sent.
sub configure {
    my ($self, $http) = @_;
    my $load = $self->{module} ? "load_module $self->{module};" : '';
    my $user = $> == 0 ? 'user root;' : '';
    my $temp = join ' ', map {"${_}_temp_path %%DIR%%/temp-$_;"} qw(client_body proxy fastcgi uwsgi scgi);
    my $show = join ' ', map {"add_header X-\u$_ \$signed_urls_$_ always;"} qw(status algorithm rule key expires uri);
    $show .= ' server { listen 127.0.0.1:%%PORT_origin%%; signed_urls off; merge_slashes off; return 200 $request_uri; }';
    $show = '' if $self->{plain};
    my $main = $self->{main} // '';
    $http = defined $http ? <<"END" : '';
http {
    $temp
    access_log off;
    server_names_hash_bucket_size 64;    # the default on x86-64; on arm64 it is too small for some hosts
    root %%DIR%%/html;
    $show
$http
}
END
    return $self->write('nginx.conf' => <<"END");
$load
$user
$main
daemon off;
pid %%DIR%%/nginx.pid;
error_log %%DIR%%/error.log info;
events {}
$http
END
}

sub command {
    my ($self) = @_;
    return ($self->{binary}, '-p', "$self->{dir}/", '-c', "$self->{dir}/nginx.conf", '-e', "$self->{dir}/error.log");
}

# nginx -t: whether it passed, and what it said.
sub check {
    my ($self, $http) = @_;
    my $result = run($self->configure($http)->command, '-t');
    return ($result->{exit} == 0, $result->{err});
}

sub start {
    my ($self, $http) = @_;
    $self->configure($http) if @_ > 1;
    $self->{wrapper} //= [qw(valgrind -q --num-callers=40), "--log-file=$self->{dir}/valgrind.%p"] if $ENV{TEST_NGINX_VALGRIND};
    $self->{pid} = fork // croak "fork: $!";
    if (!$self->{pid}) {
        open STDOUT, '>>', "$self->{dir}/error.log";
        open STDERR, '>&', \*STDOUT;
        exec @{ $self->{wrapper} // [] }, $self->command or POSIX::_exit(127);
    }
    push @running, $self;
    wait_for('nginx to start', sub {
        croak "nginx did not start:\n" . $self->log if waitpid($self->{pid}, WNOHANG) > 0 && delete $self->{pid};
        ($self->{main} // '') =~ /master_process off/ ? -s "$self->{dir}/nginx.pid" : $self->log =~ /start worker process \d+/;
    });
    return $self;
}

# Reloads, and waits until the old workers are gone. False if nginx refused the configuration.
sub reload {
    my ($self) = @_;
    my @old  = $self->workers;
    my $seen = length $self->log;
    kill HUP => $self->{pid};
    my $refused;
    wait_for('the reload', sub {
        my $news = substr $self->log, $seen;
        $refused = $news =~ /\[emerg\]/;
        $refused || !grep { $news !~ /worker process $_ exited/ } @old;
    });
    return !$refused;
}

sub workers {
    my $log = $_[0]->log;
    return grep { $log !~ /worker process $_ exited/ } $log =~ /start worker process (\d+)/g;
}

sub log { return slurp("$_[0]{dir}/error.log") }

sub quit {
    my ($self, $signal) = @_;
    # Without a master, nginx can miss a signal that comes just before it waits for events.
    wait_for('nginx to stop', sub { waitpid($self->{pid}, WNOHANG) > 0 or !kill $signal // 'QUIT', $self->{pid} });
    return delete $self->{pid};
}

# Stops nginx, and checks that nothing went wrong in it.
sub stop {
    my ($self) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    $self->quit;
    my @alarms = grep { /\[(?:alert|crit)\]|panicked/ && !($self->{expected} && /$self->{expected}/) } split /\n/, $self->log;
    is "@alarms", '', 'the error log has no alert';
    if ($ENV{TEST_NGINX_VALGRIND}) {
        my @reports = glob "$self->{dir}/valgrind.*" or croak 'memcheck did not run';
        is join('', map { slurp($_) } @reports), '', 'memcheck found no error';
    }
    return;
}

sub connect { return SignedUrls::Http->new($_[0]->port($_[1])) }

# request($target, method => ..., port => ..., headers => [...], cookie => ..., body => ...)
sub request {
    my ($self, $target, %options) = @_;
    return $self->connect($options{port})->request($target, %options);
}

sub body {
    my ($self, @request) = @_;
    my $response = $self->request(@request);
    return $response->{code} == 200 ? $response->{body} : "status $response->{code}";
}

# Checks the status in $signed_urls_status, and that the code agrees. A request is a target, or
# the arguments of request() in an array.
sub verdict_is {
    my ($self, $request, $status, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $response = $self->request(ref $request ? @$request : $request);
    my $code     = $status =~ /^(?:valid|open)$/ ? 200 : 403;
    is "$response->{code} " . ($response->{'x-status'} // 'none'), "$code $status", $name;
    return $response;
}

# What every algorithm must do. $sign takes path, expires and secret, and may be told to send
# another path or time than it signs; it returns a request.
sub basics {
    my ($self, $name, $path, $sign, %options) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $other = $options{other_path} // $path =~ s{/[^/]+/([^/]+)$}{/other/$1}r;
    my $now   = time;
    my %good  = (path => $path, expires => $now + 600, secret => $options{secret} // 'right-secret');
    my $link  = sub { my %link = (%good, @_); $sign->(sent_path => $link{path}, sent_expires => $link{expires}, %link) };
    $self->serve($path, $other);

    my $response = $self->verdict_is($link->(), 'valid', "$name: valid");
    is "$response->{body} $response->{'x-uri'}", "$path $path", "$name: the file is served, and the token is gone";
    $self->verdict_is($link->(expires => $now - 600), 'expired', "$name: expired");
    $self->verdict_is($link->(sent_path => $other), $options{moved} // 'bad_signature', "$name: tampered path");
    $self->verdict_is($link->(expires => $now - 600, sent_expires => $now + 600), 'bad_signature', "$name: tampered time");
    $self->verdict_is($link->(secret => $options{wrong} // 'wrong-secret'), 'bad_signature', "$name: wrong key");
    $self->verdict_is($path, 'missing', "$name: no token");
    return;
}

# Runs a program, and returns its exit status and its output. A leading hash may give its input.
sub run {
    my (@command) = @_;
    my $input = ref $command[0] ? shift(@command)->{input} : '';
    my ($in, $out, $err) = map { File::Temp->new } 1 .. 3;
    print {$in} $input;
    close $in;
    my $pid = fork // croak "fork: $!";
    if (!$pid) {
        open STDIN,  '<', "$in";
        open STDOUT, '>', "$out";
        open STDERR, '>', "$err";
        exec { $command[0] } @command or POSIX::_exit(127);
    }
    waitpid $pid, 0;
    return { exit => $? & 127 ? 128 + ($? & 127) : $? >> 8, out => slurp("$out"), err => slurp("$err") };
}

# Like run, for a program that must not fail. Returns its output.
sub succeed {
    my (@command) = @_;
    my $result = run(@command);
    croak "@command failed with $result->{exit}:\n$result->{out}$result->{err}" if $result->{exit};
    return $result->{out};
}

# Starts a program in a process group of its own. A leading hash may name a file for its output.
my %spawned;

sub spawn {
    my (@command) = @_;
    my $output = ref $command[0] ? shift(@command)->{output} : '/dev/null';
    my $pid    = fork // croak "fork: $!";
    if (!$pid) {
        setpgrp;
        open STDOUT, '>>', $output;
        open STDERR, '>&', \*STDOUT;
        exec { $command[0] } @command or POSIX::_exit(127);
    }
    $spawned{$pid} = $$;
    return $pid;
}

# Ends what spawn started, with its children.
sub end {
    my ($pid) = @_;
    kill KILL => -$pid, $pid;
    waitpid $pid, 0;
    return delete $spawned{$pid};
}

sub slurp {
    my ($path) = @_;
    open my $file, '<:raw', $path or return '';
    local $/;
    return scalar <$file> // '';
}

sub wait_for {
    my ($what, $done) = @_;
    my $deadline = time + 120;
    until ($done->()) {
        croak "gave up waiting for $what" if time > $deadline;
        Time::HiRes::sleep(0.01);
    }
    return;
}

# A test that dies must leave no process behind.
END {
    local $?;
    end($_) for grep { $spawned{$_} == $$ } keys %spawned;
    for my $nginx (grep { $_->{pid} && $_->{owner} == $$ } @running) {
        $nginx->quit('TERM');
    }
}

1;
