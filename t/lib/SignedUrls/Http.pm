package SignedUrls::Http;

# One keep-alive connection to loopback, which sends targets byte for byte.

use strict;
use warnings;

use Carp qw(croak);
use IO::Socket::INET;
use Socket qw(IPPROTO_TCP TCP_NODELAY);

sub new {
    my ($class, $port) = @_;
    my $socket = IO::Socket::INET->new(PeerAddr => "127.0.0.1:$port") or croak "connect: $!";
    setsockopt $socket, IPPROTO_TCP, TCP_NODELAY, 1;
    return bless { socket => $socket, host => "127.0.0.1:$port" }, $class;
}

# Returns a hash: code, body, and each header by its lower-case name (repeats joined by "\n").
# The code is 0 if the server closed the connection without an answer. "midway" is code to run
# between the headers and the body.
sub request {
    my ($self, $target, %options) = @_;
    my $method  = $options{method} // 'GET';
    my $host    = exists $options{host} ? $options{host} : $self->{host};
    my @headers = (
        (defined $host            ? "Host: $host"                              : ()),
        (defined $options{cookie} ? "Cookie: $options{cookie}"                 : ()),
        (defined $options{from}   ? "X-Real-IP: $options{from}"                : ()),
        (defined $options{body}   ? 'Content-Length: ' . length $options{body} : ()),
        @{ $options{headers} // [] },
    );
    my $socket = $self->{socket};
    local $SIG{PIPE} = 'IGNORE';
    local $SIG{ALRM} = sub { croak "no answer to $target" };
    alarm 120;
    print {$socket} join("\r\n", "$method $target HTTP/" . ($options{version} // '1.1'), @headers, '', $options{body} // '');
    my $response = $self->read_response($method, $options{midway});
    alarm 0;
    return $response;
}

sub read_response {
    my ($self, $method, $midway) = @_;
    my $socket = $self->{socket};
    my ($code) = (<$socket> // '') =~ m{^HTTP/1\.1 (\d+)} or return { code => 0, body => '' };
    my %response = (code => $code, body => '');
    while (my ($name, $value) = <$socket> =~ /^([^:\r]+): ?(.*)\r\n/) {
        $response{ lc $name } = join "\n", $response{ lc $name } // (), $value;
    }
    $midway->() if $midway;
    if ($method eq 'HEAD' || $code == 204 || $code == 304) {
        return \%response;
    }
    if ($response{'transfer-encoding'}) {
        while (my $size = hex(<$socket> =~ s/\s+//r)) {
            read $socket, $response{body}, $size, length $response{body};
            <$socket>;
        }
        <$socket>;
    } else {
        read $socket, $response{body}, $response{'content-length'} // 1 << 24;
    }
    return \%response;
}

1;
