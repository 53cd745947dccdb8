package SignedUrls::Redis;

# A real redis-server on a free loopback port and a socket, in a folder of its own. It saves nothing.
# If TEST_VALKEY is set, it is a valkey-server.

use strict;
use warnings;

use Carp qw(croak);
use File::Temp qw(tempdir);

use SignedUrls::Nginx;

my $STREAM = 'signed-urls:revocations';

# Options: password, and flags (more of redis-server's).
sub new {
    my ($class, %options) = @_;
    my $dir = tempdir('signed-urls-XXXXXX', TMPDIR => 1, CLEANUP => 1);
    return bless { dir => $dir, port => SignedUrls::Nginx::free_port(), flags => [], %options }, $class;
}

sub port { return $_[0]{port} }
sub path { return "$_[0]{dir}/redis.sock" }
sub pid  { return $_[0]{pid} }
sub url  { return "redis://127.0.0.1:$_[0]{port}" }

sub program {
    return 'redis-server' if !$ENV{TEST_VALKEY};
    my ($valkey) = grep {-x} map {"$_/valkey-server"} "$TARGET/valkey-server/bin", split /:/, $ENV{PATH};
    return $valkey // croak 'there is no valkey-server on PATH; .ci/run installs it with micromamba';
}

sub start {
    my ($self) = @_;
    my $log = "$self->{dir}/log";
    unlink $log;
    $self->{pid} = spawn({ output => $log }, program(), qw(--bind 127.0.0.1 --save), '', '--port', $self->{port}, '--unixsocket', $self->path,
        '--dir', $self->{dir}, ($self->{password} ? ('--requirepass', $self->{password}) : ()), @{ $self->{flags} });
    wait_for('Redis to start', sub {
        croak "Redis did not start:\n" . slurp($log) if waitpid($self->{pid}, POSIX::WNOHANG) > 0;
        slurp($log) =~ /ready to accept connections/i;
    });
    return $self;
}

# With SIGKILL.
sub stop { return end(delete $_[0]{pid}) }

# One command, through redis-cli. Returns the answer's lines, joined by spaces.
sub call {
    my ($self, @command) = @_;
    local $ENV{REDISCLI_AUTH} = $self->{password} if $self->{password};
    return join ' ', split /\n/, succeed(qw(redis-cli -e -s), $self->path, @command);
}

# Adds to the stream as an application would, and returns the entry's id.
sub add {
    my ($self, $id, @fields) = @_;
    return $self->call('XADD', $STREAM, $id, @fields);
}

# Adds the viewers NAME-1 to NAME-COUNT, at once. In their ids in the stream, %d is that number.
sub add_viewers {
    my ($self, $name, $count, $id) = @_;
    return $self->call('EVAL', "for n = 1, $count do redis.call('XADD', KEYS[1], string.format(ARGV[1], n), 'kind', 'viewer', 'id', '$name-' .. n) end",
        1, $STREAM, $id // '*');
}

# The fields of all entries.
sub entries { return $_[0]->call('XRANGE', $STREAM, '-', '+') =~ s/\b\d+-\d+ //gr }

1;
