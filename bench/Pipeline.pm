package Pipeline;

# A client that repeats one request, or draws from many, in pipelined batches, and reads what they cost the worker.

use strict;
use warnings;

use Carp qw(croak);
use IO::Select;
use IO::Socket::INET;
use Socket qw(IPPROTO_TCP SOL_SOCKET SO_RCVLOWAT TCP_NODELAY);
use Time::HiRes ();

use SignedUrls::Nginx;

# A batch and its answers must fit the sockets' buffers.
my $BATCH    = 100;
my $PATIENCE = 10;

# $t is a running nginx without a master. The request takes host and cookie.
sub new {
    my ($class, $name, $t, @request) = @_;
    my $socket = IO::Socket::INET->new('127.0.0.1:' . $t->port) or croak "$name: $!";
    $socket->setsockopt(IPPROTO_TCP, TCP_NODELAY, 1) or croak "$name: $!";
    my $text = text_of(@request);
    my $self = bless { name => $name, pid => $t->pid, socket => $socket, select => IO::Select->new($socket), texts => [$text] }, $class;

    # Every answer is as long as the first, so a batch's answers need no parsing to find their end.
    $self->write_all($text);
    my ($answer, $size) = ('');
    until ($size && length $answer >= $size) {
        $answer .= $self->read_at_least(1);
        $size = $+[0] + $1 if $answer =~ /^Content-Length: (\d+).*?\r\n\r\n/ms;
    }
    $self->{batch_answers} = $size * $BATCH;
    return $self;
}

sub text_of {
    my ($target, %request) = @_;
    return "GET $target HTTP/1.1\r\nHost: $request{host}\r\n" . ($request{cookie} ? "Cookie: $request{cookie}\r\n" : '') . "\r\n";
}

# Sends each of these texts once, in whole batches. From then on, requests are drawn from them.
sub draw_from {
    my ($self, $texts) = @_;
    $self->exchange(@$texts[$_ * $BATCH .. ($_ + 1) * $BATCH - 1]) for 0 .. @$texts / $BATCH - 1;
    $self->{texts} = $texts;
    return $self;
}

# The worker's CPU time for each of about $count requests, after a batch that warms its caches.
sub microseconds {
    my ($self, $count) = @_;
    my $batches = int($count / $BATCH);
    $self->exchange;
    my $before = $self->run_time;
    $self->exchange for 1 .. $batches;
    return ($self->run_time - $before) / 1000 / ($batches * $BATCH);
}

sub exchange {
    my ($self, @texts) = @_;
    @texts = map { $self->{texts}[rand @{ $self->{texts} }] } 1 .. $BATCH if !@texts;
    $self->write_all(join '', @texts);
    my $answers = '';
    $answers .= $self->read_at_least($self->{batch_answers} - length $answers) while length $answers < $self->{batch_answers};
    my $passed = () = $answers =~ m{HTTP/1\.1 200 }g;
    croak "$self->{name}: $passed of $BATCH answers were 200" if $passed != $BATCH;
    croak "$self->{name}: the answers differ in length"       if length $answers != $self->{batch_answers};
    return;
}

sub write_all {
    my ($self, $text) = @_;
    return $self->{socket}->print($text) || croak "$self->{name}: $!";
}

# Waking the client is charged to the worker, so the client sleeps until all that it wants has come.
sub read_at_least {
    my ($self, $size) = @_;
    $self->{socket}->setsockopt(SOL_SOCKET, SO_RCVLOWAT, $size) or croak "$self->{name}: $!";
    $self->{select}->can_read($PATIENCE) or croak "$self->{name}: answers are missing, or shorter than the first";
    sysread $self->{socket}, my $bytes, 1 << 16 or croak "$self->{name}: nginx closed the connection";
    return $bytes;
}

# In nanoseconds. The kernel's count lags while a process runs, so this waits for the worker to sleep.
sub run_time {
    my ($self) = @_;
    for (1 .. $PATIENCE * 10_000) {
        my $asleep = slurp("/proc/$self->{pid}/stat") =~ /\) S /;
        Time::HiRes::sleep(0.0001);
        return (split ' ', slurp("/proc/$self->{pid}/schedstat"))[0] || croak 'this kernel keeps no schedstat' if $asleep;
    }
    croak "$self->{name}: the worker does not come to rest";
}

1;
