package SignedUrls::Proxy;

# A TCP proxy between two loopback ports. Stopping its process cuts a client off without telling it.

use strict;
use warnings;

use Carp qw(croak);
use IO::Select;
use IO::Socket::INET;

use SignedUrls::Nginx;

# Starts a proxy from $port to $target, and returns its process id.
sub start {
    my ($port, $target) = @_;
    my $pid = spawn($^X, "-I$ROOT/t/lib", '-MSignedUrls::Proxy', '-e', 'SignedUrls::Proxy::serve(@ARGV)', $port, $target);
    wait_for('the proxy to start', sub { IO::Socket::INET->new("127.0.0.1:$port") });
    return $pid;
}

sub serve {
    my ($port, $target) = @_;
    local $SIG{PIPE} = 'IGNORE';
    my $listener = IO::Socket::INET->new(LocalAddr => "127.0.0.1:$port", Listen => 16, ReuseAddr => 1) or croak "listen: $!";
    my ($select, %peer) = IO::Select->new($listener);
    while (my ($socket) = $select->can_read) {
        if ($socket == $listener) {
            my $client = $listener->accept or next;
            my $server = IO::Socket::INET->new("127.0.0.1:$target") or next;
            @peer{ $client, $server } = ($server, $client);
            $select->add($client, $server);
        } elsif (sysread $socket, my $bytes, 1 << 16) {
            print { $peer{$socket} } $bytes;
        } else {
            $select->remove(delete @peer{ $socket, $peer{$socket} });
        }
    }
    return;
}

1;
