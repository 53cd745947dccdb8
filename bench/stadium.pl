#!/usr/bin/env perl

# What one playlist costs a worker when many viewers reload it, against sub_filter appending a constant
# token of the same length. Then what one client can cost with responses that it never reads.
#
#   stadium.pl [--against OTHER.so] [CASE]
#
# CASE selects the cases with that in their name.

use strict;
use warnings;
use feature qw(state);

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use IO::Socket::INET;
use List::Util qw(max shuffle);
use Socket qw(IPPROTO_TCP TCP_NODELAY);
use Time::HiRes qw(time);

use Cases;
use Pipeline;
use SignedUrls::Http2;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my ($GENERATIONS, $ROUNDS_EACH) = (10, 5);
my ($WORKER_CORE, $CLIENT_CORE) = (0, 1);
my $PATH   = '/videos/2026/season-01/ep-02/main.m3u8';
my $HOST   = 'cdn.example.com';
my $SECRET = '00112233445566778899aabbccddeeff';
my $RULE   = "algorithm: cloudflare, secret: $SECRET, session: { secret: session-$SECRET, carrier: playlist }";
my $TOKEN  = '?su-grant=' . 'A' x 46;

my @builds = (SignedUrls::Nginx->new->{module});
if (@ARGV && $ARGV[0] eq '--against') {
    push @builds, $ARGV[1] // die "--against needs the path of a module\n";
    splice @ARGV, 0, 2;
}

sub hls {
    my ($segments, $first) = @_;
    return join '', "#EXTM3U\n", map { sprintf "#EXTINF:2.000,\nseg-%06d.ts\n", $_ } $first .. $first + $segments - 1;
}

# Each call gives another viewer's link.
sub next_link {
    state $expires = $FAR_OFF;
    return cloudflare(path => $PATH, expires => $expires++, secret => $SECRET);
}

# An nginx with one process, which has the module $build, or sub_filter if that is empty.
sub nginx {
    my ($build, $rules) = @_;
    my $t = SignedUrls::Nginx->new(plain => 1, main => 'master_process off;', module => $build, wrapper => ['taskset', '-c', $WORKER_CORE]);
    my $server = $build ? 'signed_urls_config policy.yaml;' : "sub_filter_types *; sub_filter_once off; sub_filter .ts .ts$TOKEN;";
    return $t->write('policy.yaml' => "default: { $RULE }\n" . ($rules // ''))->configure(<<"END");
keepalive_requests 1000000000;
server { listen 127.0.0.1:%%PORT%%; listen 127.0.0.1:%%PORT_h2%% http2; $server }
server { listen 127.0.0.1:%%PORT_other%%; location / { empty_gif; } }
END
}

# Sends $count pipelined requests and reads the responses, which must all be a 200 with $segments grants.
sub exchange {
    my ($worker, $case, $count) = @_;
    my $requests = join '', map { Pipeline::text_of(next_link(), host => $case->{host} // $HOST) } 1 .. $count;
    print { $worker->{socket} } $requests;
    my $responses = '';
    my $end = $worker->{build} ? qr/\n\z/ : qr/\r\n0\r\n\r\n\z/;
    while (1) {
        sysread $worker->{socket}, $responses, 1 << 20, length $responses or die "$case->{name}: nginx closed the connection\n";
        next if substr($responses, -8) !~ $end;
        # A chunk of sub_filter's may end anywhere but inside its replacement.
        my $grants = () = $responses =~ /\?su-grant=/g;
        last if $grants == $count * $case->{segments};
        die "$case->{name}: a response was not a 200\n" if $responses =~ m{^HTTP/1\.1 (?!200)}m;
    }
    return;
}

sub microseconds {
    my ($worker, $case) = @_;
    my $total = 0;
    for my $batch (0 .. $case->{batches}) {
        $worker->{nginx}->write("html$PATH" => hls($case->{segments}, ++$worker->{version})) if $case->{changes};
        my $before = Pipeline::run_time($worker);
        exchange($worker, $case, $case->{batch});
        # The first batch only warms the processor's caches.
        $total += Pipeline::run_time($worker) - $before if $batch;
    }
    return $total / 1000 / ($case->{batches} * $case->{batch});
}

sub median_ratio {
    my ($times, $others) = map { $_->{times} } @_;
    return median(map { $times->[$_] / $others->[$_] } 0 .. $#$times);
}

my %LONG  = (segments => 3600, batch => 1, batches => 8);
my $RULES = join '', "exceptions:\n", map {"  - { path: /, pathFilter: ['*/tenant-$_/*'], algorithm: deny }\n"} 1 .. 1000;
my @CASES = (
    { name => '3,600 segments, a different viewer each time', %LONG },
    { name => 'The same, when the playlist has just changed', %LONG, changes => 1 },
    { name => 'Just changed, with a Host of 4,000 bytes',     %LONG, changes => 1, host => 'a' x 4000 },
    { name => 'Just changed, under 1,000 wildcard rules',     %LONG, changes => 1, rules => $RULES, batches => 1 },
    { name => '36,000 segments',                              %LONG, segments => 36_000, batches => 1 },
    { name => '36,000 segments, just changed',                %LONG, segments => 36_000, batches => 1, changes => 1 },
    { name => 'A live playlist of 6 segments', segments => 6, batch => 50, batches => 10 },
);

succeed('taskset', '-pc', $CLIENT_CORE, $$);
print '| Case | Microseconds a request | sub_filter | Of sub_filter in the same round |', @builds > 1 ? " Of the other build |\n" : "\n";
print '| --- | ---: | ---: | ---: |', @builds > 1 ? " ---: |\n" : "\n";
for my $case (grep { index($_->{name}, $ARGV[0] // '') >= 0 } @CASES) {
    my ($peer, @ours) = my @workers = map { { build => $_, nginx => nginx($_, $case->{rules}) } } '', @builds;
    # A process keeps its luck in memory layout for life, so the rounds are spread over many processes.
    for (1 .. $GENERATIONS) {
        for my $worker (shuffle @workers) {
            my $t = $worker->{nginx}->write("html$PATH" => hls($case->{segments}, 0))->start;
            $worker->{pid}    = $t->pid;
            $worker->{socket} = IO::Socket::INET->new('127.0.0.1:' . $t->port) or die "connect: $!\n";
            $worker->{socket}->setsockopt(IPPROTO_TCP, TCP_NODELAY, 1);
        }
        for (1 .. $ROUNDS_EACH) {
            push @{ $_->{times} }, microseconds($_, $case) for shuffle @workers;
        }
        delete $_->{socket} and $_->{nginx}->quit('TERM') for @workers;
    }
    printf "| %s | %s | %s | %.2f |%s\n", $case->{name}, (map { thousands(median(@{ $_->{times} })) } $ours[0], $peer),
        median_ratio($ours[0], $peer), @ours > 1 ? sprintf ' %.2f |', median_ratio(@ours) : '';
}

exit if @ARGV;

sub peak_kib { return (slurp('/proc/' . $_[0]->pid . '/status') =~ /VmHWM:\s*(\d+)/)[0] }

print "\n| 128 unread copies on one HTTP/2 connection | Peak MiB added | Longest wait of another client, ms |\n| --- | ---: | ---: |\n";
my @UNREAD = (['1.2 MiB', 43_400, 1], ['1.2 MiB, with a different Host for each', 43_400, 128], ['12 MiB', 434_000, 1]);
for my $build (@builds) {
    # Another build may keep every copy in memory, so it gets only the first case.
    for ($build eq $builds[0] ? @UNREAD : $UNREAD[0]) {
        my ($name, $segments, $hosts) = @$_;
        my $t     = nginx($build)->write("html$PATH" => hls($segments, 0))->start;
        my $other = $t->connect('other');
        $other->request('/small')->{code} == 200 or die "the other client is refused\n";
        my ($before, $link, $client) = (peak_kib($t), next_link(), SignedUrls::Http2->new($t->port('h2'), 65_535));
        # Stopped, the worker finds all the requests waiting at once.
        kill STOP => $t->pid;
        my @streams = map { $client->get($link, 'h' . $_ % $hosts . ".$HOST") } 1 .. 128;
        kill CONT => $t->pid;
        my $wait = max map { my $start = time; $other->request('/small'); time - $start } 1 .. 1000;
        $client->code($_) eq '200' or die "a stream was not answered with a 200\n" for @streams;
        printf "| %s%s | %.1f | %.0f |\n", $name, $build eq $builds[0] ? '' : ', the other build',
            (peak_kib($t) - $before) / 1024, $wait * 1000;
        $t->quit('TERM');
    }
}
