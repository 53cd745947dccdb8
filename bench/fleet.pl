#!/usr/bin/env perl

# What sharing counts through Redis costs: the delay until another machine enforces a limit, and the
# work for 100,000 streams on one machine. An argument gives another number of streams.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use List::Util qw(max sum);
use Time::HiRes qw(sleep time);

use Cases;
use Pipeline;
use SignedUrls::Fleet;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;
use Usage;

my $STREAMS = shift // 100_000;
# A stream is sent three times in each idleTimeout of 60 seconds, so this covers each one once.
my ($PERIOD, $BATCH) = (20, 100);

my $redis = SignedUrls::Redis->new->start;
my @fleet = my ($near, $far) = map { share_counts(fleet_machine(size => '128m')->start, $redis->url) } 1, 2;
is_synced(@fleet);

sub redis_figure { my ($name) = @_; return ($redis->call('INFO') =~ /\b$name:([\d.]+)/)[0] }
sub feed_bytes   { return $redis->call(qw(MEMORY USAGE signed-urls:counts SAMPLES 0)) }
sub key_bytes    { return redis_figure('used_memory') - redis_figure('mem_clients_normal') - feed_bytes() }
sub cpu_seconds  { my ($pid) = @_; return sum(map { slurp($_) =~ /^(\d+)/ } glob "/proc/$pid/task/*/schedstat") / 1e9 }

# Each of these reaches a limit on one machine, and returns a link that the other must then refuse.
my %limits = (
    maxClients => sub { my $link = new_link('clients'); status($near, [$link, from => "192.0.2.$_"]) for 1, 2; $link },
    maxUses    => sub { my $link = new_link('once'); status($near, $link); $link },
    maxStreams => sub {
        my $viewer = 'viewer-' . rand;
        my ($old, $new) = map { new_link('streams', $viewer) } 1, 2;
        status($far, $old);
        sleep 0.01;
        status($near, $new);
        $old;
    },
);

sub delay {
    my ($limit) = @_;
    sleep rand 0.25;
    my $link = $limits{$limit}->();
    return seconds(sub { wait_for($limit, sub { peek($far, $link) ne 'valid' }) });
}

# Returns a function that sends the next batch of requests for these links, in rotation.
sub client_for {
    my (@links) = @_;
    my @texts    = map { Pipeline::text_of($_, host => 'example.com') } @links;
    my $pipeline = Pipeline->new('fleet', $near, $links[0], host => 'example.com');
    my $next     = 0;
    return sub { $pipeline->exchange(map { $texts[$next++ % @texts] } 1 .. $BATCH) };
}

# Sends each link once, and returns the client and the growth of Redis's keys for each link.
sub start_all {
    my ($folder) = @_;
    my ($before, $client) = (key_bytes(), client_for(map { new_link($folder) } 1 .. $STREAMS));
    $client->() for 1 .. $STREAMS / $BATCH;
    settle(@fleet);
    return ($client, (key_bytes() - $before) / $STREAMS);
}

# Sends $rate requests a second for one period, and returns how many it managed.
sub play {
    my ($client, $rate) = @_;
    my ($start, $sent) = (time, 0);
    while (time < $start + $PERIOD) {
        $client->();
        $sent += $BATCH;
        sleep max(0, $start + $sent / $rate - time);
    }
    return $sent / $PERIOD;
}

print "| Limit | Enforced on another machine after, median s | Longest of 20, s |\n| --- | ---: | ---: |\n";
for my $limit (sort keys %limits) {
    my @delays = map { delay($limit) } 1 .. 20;
    printf "| `%s` | %.2f | %.2f |\n", $limit, median(@delays), max(@delays);
}

my ($client, $stream_bytes) = start_all('streams');
print "\nWith $STREAMS streams under `maxStreams: 1`, where every stream has a heartbeat:\n\n";
print "| Requests a second | `sync`, % of a core | Another machine's `sync`, % | Redis, % | To Redis, kB a second | Longest delay, s |\n", '|', ' ---: |' x 6, "\n";
for my $rate ($STREAMS / 10, $STREAMS / 2.5) {
    # A change of rate moves the heartbeats once, so the first period is left out.
    play($client, $rate);
    my @pids    = ($near->{sync}, $far->{sync}, $redis->pid);
    my $figures = sub { (map { 100 * cpu_seconds($_) } @pids), redis_figure('total_net_input_bytes') / 1000 };
    my ($start, @before, $achieved) = (time, $figures->());
    # The sampler is another process, so the links that it makes must not be made here again.
    my $longest = largest_during($near, sub { sleep 0.5; delay('maxUses') }, sub { $achieved = play($client, $rate) });
    my ($elapsed, @after) = (time - $start, $figures->());
    new_link('once') for 1 .. 1000;
    printf "| %d | %.1f | %.1f | %.1f | %.0f | %.2f |\n", $achieved, (map { ($after[$_] - $before[$_]) / $elapsed } 0 .. 3), $longest;
}

my (undef, $use_bytes) = start_all('once');
printf "\nRedis's keys take %.0f bytes for a stream with its address, and %.0f for a use that can be resumed.\n", $stream_bytes, $use_bytes;
printf "The feed takes %.1f MB. `sync` has %.1f MiB of its own.\n", feed_bytes() / 1e6, (slurp("/proc/$near->{sync}/status") =~ /^RssAnon:\s+(\d+)/m)[0] / 1024;
end($_->{sync}) for @fleet;
$_->quit for @fleet;
$redis->stop;
