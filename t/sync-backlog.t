#!/usr/bin/env perl

# sync follows new entries while it reads a long stream, as the Redis user that the docs describe.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use List::Util qw(first);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

my $STREAM = 'signed-urls:revocations';
# sync reads 10,000 entries at a time.
my ($BATCH, $COUNT) = (10_000, 25_000);

my $redis = SignedUrls::Redis->new->start;
$redis->call(split / /) for slurp("$ROOT/docs/redis.md") =~ /^(ACL SETUSER .*)/mg;
sub url_for { return "redis://$_[0]:PASSWORD\@127.0.0.1:" . $redis->port . "/$_[1]" }

sub position {
    my ($t, $line) = @_;
    my @entries = entries($t);
    return first { $entries[$_] eq $line } 0 .. $#entries;
}

sub has_all {
    my ($t, $name, $count, $title) = @_;
    return ok join(' ', sort { $a <=> $b } list($t) =~ /^viewer $name-(\d+)$/mg) eq "@{[ 1 .. $count ]}", $title;
}

# Connects sync to a long stream with such ids, and runs $action once sync has found the stream's
# end. Until then, the list's directory is missing, which keeps sync from getting past its first batch.
sub while_rereading {
    my ($ids, $action) = @_;
    my $t = machine();
    unlink $t->dir . '/list';
    symlink 'later/list', $t->dir . '/list';
    $redis->call('DEL', $STREAM);
    $redis->add_viewers('old', $COUNT, $ids);
    start_sync($t, url_for('signed-urls-sync', 0));
    wait_for('sync to find the end', sub { said($t) =~ /cannot add to/ });
    $action->();
    mkdir $t->dir . '/later';
    wait_for('sync to catch up', sub { said($t) =~ /up to date/ });
    end($t->{sync});
    return $t;
}

for (['%d000-0', 'a second apart'], ['7-%d', 'of one millisecond'], ['18446744073709551615-%d', 'of the last millisecond']) {
    my ($ids, $name) = @$_;
    my $t = while_rereading($ids, sub { $redis->add('18446744073709551615-18446744073709551615', kind => 'viewer', id => 'new') });
    cmp_ok position($t, 'viewer new'), '<=', 2 * $BATCH, "ids $name: a new entry does not wait for the old ones";
    has_all($t, 'old', $COUNT, 'which all follow, once each');
}

my $t = while_rereading('%d000-0', sub {
    $redis->call('DEL', $STREAM);
    $redis->add_viewers('other', 2 * $BATCH, '0-%d');
});
has_all($t, 'other', 2 * $BATCH, 'a stream that is replaced meanwhile, with lower ids, is read whole');

$redis->call('DEL', $STREAM);
$redis->add_viewers('old', $COUNT, '%d000-0');
$t = machine();
start_sync($t, url_for('signed-urls-sync', 0));
says($t, qr/up to date/, 'sync starts on a long stream');
is position($t, "viewer old-$COUNT"), 0, 'the latest entry comes first';
has_all($t, 'old', $COUNT, 'and the rest before it says that it is up to date');
end($t->{sync});

$t = machine();
start_sync($t, url_for('signed-urls-sync', 3));
succeed(command(machine(), 'revoke'), '--redis', url_for('signed-urls-revoke', 3), qw(--viewer a));
gets($t, 'viewer a', 'both users can select a database');
is list($t), "viewer a\n", 'which has a stream of its own';

$redis->call(qw(ACL SETUSER signed-urls-sync clearselectors -xrange));
says($t, qr/^error: cannot read Redis .*xrange/m, 'a missing permission is named');

done_testing;
