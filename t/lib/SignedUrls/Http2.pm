package SignedUrls::Http2;

# One HTTP/2 connection to loopback, for a client that reads slowly, stops reading or resets streams.

use strict;
use warnings;

use Carp qw(croak);
use IO::Socket::INET;
use Socket qw(IPPROTO_TCP TCP_NODELAY);

my %FRAME = (data => 0, headers => 1, reset => 3, settings => 4, ping => 6, window_update => 8);
my ($END_STREAM, $ACK, $END_HEADERS) = (1, 1, 4);

# nginx may send $window bytes on each stream, and then waits for read_body.
sub new {
    my ($class, $port, $window) = @_;
    my $socket = IO::Socket::INET->new(PeerAddr => "127.0.0.1:$port") or croak "connect: $!";
    setsockopt $socket, IPPROTO_TCP, TCP_NODELAY, 1;
    my $self = bless { socket => $socket, next_id => 1, streams => {} }, $class;
    print {$socket} "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
    $self->write_frame(settings      => 0, 0, pack 'nN', 4, $window);
    $self->write_frame(window_update => 0, 0, pack 'N', 1 << 30);
    $self->synchronize;
    return $self;
}

# Sends a GET, and returns its stream: a hash that gains code, body and end as frames are read.
# A body is sent without a declared length.
sub get {
    my ($self, $target, $host, $body) = @_;
    my $id = $self->{next_id};
    $self->{next_id} += 2;
    # The method and the scheme come from HPACK's static table, and so do the other two names.
    $self->write_frame(headers => (defined $body ? 0 : $END_STREAM) | $END_HEADERS, $id, "\x82\x86\x04" . literal($target) . "\x01" . literal($host));
    $self->write_frame(data => $END_STREAM, $id, $body) if defined $body;
    return $self->{streams}{$id} = { id => $id, body => '' };
}

# Reads until the stream has a status, and returns that. It is 0 if nginx ends the stream without one.
sub code {
    my ($self, $stream) = @_;
    $self->read_frame until $stream->{code} || $stream->{end};
    return $stream->{code} // 0;
}

# Reads the rest of the stream, and gives back to its window each byte that has been read.
sub read_body {
    my ($self, $stream) = @_;
    until ($stream->{end}) {
        my $unacknowledged = length($stream->{body}) - ($stream->{acknowledged} // 0);
        $self->write_frame(window_update => 0, $stream->{id}, pack 'N', $unacknowledged) if $unacknowledged;
        $stream->{acknowledged} += $unacknowledged;
        $self->read_frame;
    }
    return $stream->{body};
}

sub cancel {
    my ($self, $stream) = @_;
    return $self->write_frame(reset => 0, $stream->{id}, pack 'N', 8);
}

# Returns once nginx has handled every frame that was sent before.
sub synchronize {
    my ($self) = @_;
    $self->{has_ping_reply} = 0;
    $self->write_frame(ping => 0, 0, "\0" x 8);
    $self->read_frame until $self->{has_ping_reply};
    return;
}

sub literal {
    my ($text) = @_;
    return chr(length $text) . $text if length $text < 127;
    my ($prefix, $rest) = ("\x7F", length($text) - 127);
    ($prefix, $rest) = ($prefix . chr(128 | $rest & 127), $rest >> 7) while $rest > 127;
    return $prefix . chr($rest) . $text;
}

sub write_frame {
    my ($self, $type, $flags, $id, $payload) = @_;
    local $SIG{PIPE} = 'IGNORE';
    return print { $self->{socket} } substr(pack('N', length $payload), 1), pack('CCN', $FRAME{$type}, $flags, $id), $payload;
}

sub read_frame {
    my ($self) = @_;
    local $SIG{ALRM} = sub { croak 'no frame has come for two minutes' };
    alarm 120;
    read($self->{socket}, my $head, 9) == 9 or croak 'nginx closed the connection';
    my ($length, $type, $flags, $id) = unpack 'NCCN', "\0$head";
    read($self->{socket}, my $payload, $length);
    alarm 0;

    $self->write_frame(settings => $ACK, 0, '') if $type == $FRAME{settings} && !($flags & $ACK);
    $self->{has_ping_reply} = 1 if $type == $FRAME{ping};
    my $stream = $self->{streams}{$id} or return;
    $stream->{body} .= $payload if $type == $FRAME{data};
    # nginx writes a 200 as an index into the static table, and most other codes as three digits.
    $stream->{code} //= $payload =~ /\A\x20?\x48\x03(\d{3})/ ? $1 : $payload =~ /\A\x20?\x88/ ? 200 : 'other' if $type == $FRAME{headers};
    $stream->{end} = 'reset' if $type == $FRAME{reset};
    $stream->{end} = 'complete' if $type <= $FRAME{headers} && $flags & $END_STREAM;
    return;
}

1;
