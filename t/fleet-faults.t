#!/usr/bin/env perl

# signed-urls sync --state with a faulty state file, a faulty feed, and a Redis that refuses writes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Fcntl qw(:flock);
use Test::More;

use SignedUrls::Fleet;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

my $FEED  = 'signed-urls:counts';
my $redis = SignedUrls::Redis->new->start;
my ($near, $far) = map { share_counts(fleet_machine(policy => $_), $redis->url) } 'revocations: list', '';
my $state = $far->dir . '/state';

sub used_on { my ($t) = @_; my $link = new_link('once'); status($t, $link) eq 'valid' or die 'a new link was refused'; return $link }

sub arrives {
    my ($t, $link, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    wait_for($name, sub { peek($t, $link) eq 'used_up' });
    return is status($t, [$link, from => '192.0.2.9']), 'used_up', $name;
}

like run(command($far, 'sync'), '--redis', $redis->url)->{err}, qr/names no list; .* or give --state FILE/, 'with neither a list nor --state, sync refuses';
says($far, qr/^error: cannot share the counts in \Q$state\E: it does not exist; waiting for nginx/m, 'sync waits for the state file');
ok !-e $state, 'and does not create it';
$redis->add('*', kind => 'viewer', id => 'ann');
gets($near, 'viewer ann', 'revocations do not wait for it');
$_->start for $near, $far;
my $first = used_on($near);
arrives($far, $first, 'once nginx has created it, counts arrive');

open my $lock, '<', $near->dir . '/list' or die "list: $!";
flock $lock, LOCK_EX or die "flock: $!";
$redis->add('*', kind => 'viewer', id => 'bob');
arrives($near, used_on($far), 'counts do not wait for a locked list') for 1, 2;
close $lock;

$far->stop;
unlink $state;
says($far, qr/^warning: \Q$state\E was removed/m, 'the state file is removed');
$far->write('error.log' => '')->start;
arrives($far, $first, 'its successor gets all counts again');

$far->stop;
open my $file, '+<', $state or die "state: $!";
seek $file, 500_000, 0;
print {$file} 'x' x 8192;
close $file;
says($far, qr/^error: cannot share the counts .* it is damaged: a checksum/m, 'damage is found while sync runs');
truncate $state, 1000;
says($far, qr/^error: cannot share the counts .* truncated/m, 'and so is a truncated file');
unlink $state;
$far->write('error.log' => '')->start;
arrives($far, $first, 'sync outlives both');

my @faulty = map { $redis->call('XADD', $FEED, '*', @$_) } [v2 => 'newer'], [v1 => 'short'], [v1 => 'x' x 45];
says($far, qr/^warning: the entry $faulty[0] of the counts is damaged, or from a newer release/m, 'an entry in another format is named');
$redis->call('SET', "$FEED:1:$_", 'garbage') for 'short', 'x' x 21;
$redis->call('LPUSH', "$FEED:1:list", 'garbage');
arrives($far, used_on($near), 'and skipped');
end($far->{sync});
$far->{sync} = spawn({ output => $far->dir . '/sync.log' }, $COMMAND, qw(sync --state), $state, '--redis', $redis->url . '?protocol=resp3');
ok is_synced($far), 'so are faulty keys, by a sync with no policy';

for ([qr/OOM|maxmemory/, [qw(CONFIG SET maxmemory 1)], [qw(CONFIG SET maxmemory 0)]],
    [qr/read only replica/, ['REPLICAOF', '127.0.0.1', SignedUrls::Nginx::free_port()], [qw(REPLICAOF NO ONE)]]) {
    my ($cause, $break, $repair) = @$_;
    $redis->call(@$break);
    my ($start, $link) = (time, used_on($near));
    says($near, qr/^error: cannot send counts to Redis .*$cause/m, "@$break[0, 1]: the refusal is logged");
    wait_for('time to pass', sub { time > $start + 2 });
    cmp_ok synced_at($_), '<=', $start + 1, 'the timestamp stands still, with changes to send or without' for $near, $far;
    is scalar(() = said($near) =~ /cannot send counts .*$cause/g), 1, 'one line is enough';
    $redis->call(@$repair);
    arrives($far, $link, 'and the use is sent afterwards');
}

# sync takes a change out of the state file, and is killed before Redis has accepted it.
end($near->{sync});
my $unsent = used_on($near);
$redis->call(qw(CONFIG SET maxmemory 1));
says(share_counts($near, $redis->url), qr/cannot send counts/, 'a change is refused');
end($near->{sync});
$redis->call(qw(CONFIG SET maxmemory 0));
share_counts($near, $redis->url);
arrives($far, $unsent, 'and the next sync sends it');

# An old entry stands for two minutes of the feed. Redis trims whole nodes.
$redis->call(qw(CONFIG SET stream-node-max-entries 1));
$redis->call('XADD', 'next', '1-1', v1 => '');
$redis->call('RENAME', 'next', $FEED);
wait_for('the feed to be trimmed', sub { $redis->call('XRANGE', $FEED, '-', '1-1') eq '' });
ok is_synced($near, $far), 'old entries are trimmed from the feed';

# These are more uses than one step of a resynchronization takes, and than the small zone can hold.
my ($connection, @many) = ($near->connect, map { new_link('once') } 1 .. 1500);
$connection->request($_) for @many;
is_synced($near);
my $small = share_counts(fleet_machine(size => '64k')->start, $redis->url);
says($small, qr/^error: cannot merge into \S+ it has no room .* raise signed_urls_zone/m, 'a zone that is too small is named');
is synced_at($small), 0, 'and is not up to date';
$small->stop;
end($small->{sync});
$small->write('error.log' => '', 'nginx.conf' => slurp($small->dir . '/nginx.conf') =~ s/64k/1m/r)->start;
is_synced(share_counts($small, $redis->url));
$connection = $small->connect;
is scalar(grep { $connection->request($_, method => 'HEAD', from => '192.0.2.9')->{'x-status'} eq 'used_up' } @many), 1500, 'with a larger zone, it gets every use';
$_->stop for $near, $far, $small;

done_testing;
