package SignedUrls::Leaks;

# What the tests of revocations, viewers, maxClients and metrics share.

use strict;
use warnings;

use Carp qw(croak);
use Digest::SHA qw(hmac_sha256);
use Exporter qw(import);
use JSON::PP ();
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw($SHOW $JWT_SECRET $LIST_SERVER jwt status id_of append rename_over becomes send_to_log metrics kill_workers
    revoked_are logs watcher_of pause resume limit);

# For a server block. An add_header there hides those of the http block.
our $SHOW       = join ' ', map {"add_header X-\u$_ \$signed_urls_$_ always;"} qw(status link viewer);
our $JWT_SECRET = 'a-secret-that-is-long-enough-for-hs256';

# A server under policy.yaml that answers every path, and has /metrics.
our $LIST_SERVER = <<"END";
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    $SHOW
    location / { empty_gif; }
    location = /metrics { signed_urls off; signed_urls_metrics; }
}
END

# A link to $path, with more claims. Their values are bytes.
sub jwt {
    my ($path, %claims) = @_;
    my $json   = JSON::PP->new->canonical->latin1->encode({ exp => time + 3000, path => $path =~ s{[^/]*$}{*}r, %claims });
    my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded($json);
    return "$path?token=$signed." . unpadded(hmac_sha256($signed, $JWT_SECRET));
}

# A request is a target, or the arguments of request() in an array.
sub status { my ($t, $request) = @_; return $t->request(ref $request ? @$request : $request)->{'x-status'} // 'none' }
sub id_of  { my ($t, $request) = @_; return $t->request(ref $request ? @$request : $request)->{'x-link'}   // croak 'no link id' }

sub append {
    my ($t, $name, $text) = @_;
    open my $file, '>>:raw', $t->dir . "/$name" or croak "$name: $!";
    print {$file} $text;
    close $file or croak "$name: $!";
    return;
}

sub rename_over {
    my ($t, $name, $text) = @_;
    unlink $t->dir . "/$name.new";
    append($t, "$name.new", $text);
    rename $t->dir . "/$name.new", $t->dir . "/$name" or croak "$name: $!";
    return;
}

# Waits until a request gets this status, and checks that its code agrees.
sub becomes {
    my ($t, $request, $status, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    wait_for("$status: $name", sub { status($t, $request) eq $status });
    return $t->verdict_is($request, $status, $name);
}

# Sends a request, and waits until it is counted. A worker does that after it has answered, and
# before it closes the connection.
sub send_to_log {
    my ($t, $target) = @_;
    my $connection = $t->connect;
    $connection->request($target, headers => ['Connection: close']);
    return readline $connection->{socket};
}

# Each series of /metrics, without signed_urls_ before its name, and its value.
sub metrics { my ($t, @options) = @_; return { $t->body('/metrics', @options) =~ /^signed_urls_(\S+) (\d+)$/mg } }

# Kills these workers, or all, and waits for those that replace them.
sub kill_workers {
    my ($t, @chosen) = @_;
    my @all = $t->workers;
    @chosen = @all if !@chosen;
    kill KILL => @chosen;
    wait_for('new workers', sub {
        my %running = map { $_ => 1 } $t->workers;
        keys %running == @all && !grep { $running{$_} } @chosen;
    });
    return;
}

# Waits until just these of the viewers ann, bob, cat and dan are revoked.
sub revoked_are {
    my ($t, $wanted, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $revoked;
    wait_for("$name", sub { ($revoked = join ' ', grep { status($t, jwt('/a', sub => $_)) eq 'revoked' } qw(ann bob cat dan)) eq $wanted });
    return is $revoked, $wanted, $name;
}

# Waits until the error log matches.
sub logs {
    my ($t, $pattern, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    wait_for($name, sub { $t->log =~ $pattern });
    return like $t->log, $pattern, $name;
}

# The worker that watches the lists. It is the one that warns of a faulty line appended to $list.
sub watcher_of {
    my ($t, $list) = @_;
    my $line = 1 + slurp($t->dir . "/$list") =~ tr/\n//;
    my ($seen, $pid) = length $t->log;
    append($t, $list => "faulty\n");
    wait_for('a warning', sub { ($pid) = substr($t->log, $seen) =~ /(\d+)#\d+: \S+ \S+\Q$list\E:$line: this line revokes nothing/ });
    return $pid;
}

# Stops a worker with SIGSTOP. A test that dies continues it, so that nginx can exit.
my %paused;
END { kill CONT => keys %paused }

sub pause {
    my ($pid) = @_;
    $paused{$pid} = kill STOP => $pid;
    wait_for("$pid to stop", sub { !grep { slurp($_) !~ /^State:\s+T/m } glob "/proc/$pid/task/*/status" });
    return;
}

sub resume { my ($pid) = @_; delete $paused{$pid}; return kill CONT => $pid }

# Sets a soft resource limit of a running process, by the name that prlimit gives it.
sub limit { my ($pid, $resource, $value) = @_; return succeed('prlimit', "--pid=$pid", "--$resource=$value:") }

1;
