#!/usr/bin/env perl

# A list that revoke or sync has to create: its first two lines, and what sync restores to it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

# nginx recognizes these bytes, so they must not change.
my $MARKER = '# Created by signed-urls. nginx adds this list to the one in force until its next reload.';
my $HEADER = qr/\A\Q$MARKER\E\n# id: ([0-9a-f]{32})\n/;

sub delete_list { return unlink $_[0]->dir . '/list' }
sub creation_id { return (list($_[0]) =~ $HEADER)[0] }
sub sorted      { return [sort { $a cmp $b } entries($_[0])] }

my $redis = SignedUrls::Redis->new->start;

subtest 'revoke' => sub {
    my $t = machine();
    delete_list($t);
    chown 1, 2, $t->dir if $> == 0;
    my $result = run(qw(sh -c), 'umask 077; exec "$@"', 'sh', command($t, 'revoke'), qw(--viewer a));
    like list($t), qr/${HEADER}viewer a\n\z/, 'the list starts with the two lines';
    is "$result->{exit} $result->{out}", '0 ' . $t->dir . "/list: viewer a\n", 'the output is as usual';
    like $result->{err}, qr/\Awarning: created \S+list, .* until its next reload or restart, so restore the old list before then/, 'a warning says what to do';
    is_deeply [(stat $t->dir . '/list')[2, 4, 5]], [oct 100_644, (stat $t->dir)[4, 5]], "anyone can read it, and it is the directory's owner's";

    my $first = creation_id($t);
    is run(command($t, 'revoke'), qw(--viewer b))->{err}, '', 'there is no warning for a list that exists';
    is creation_id($t), $first, 'which keeps its id';
    delete_list($t);
    succeed(command($t, 'revoke'), qw(--viewer a));
    isnt creation_id($t), $first, 'the next creation has another id';

    delete_list($t);
    my $cut = run(qw(sh -c), 'trap "" XFSZ; prlimit --fsize=50 "$@" 2>&1 | cat', 'sh', command($t, 'revoke'), qw(--viewer a));
    like $cut->{out}, qr/\Aerror: cannot add to \S+list: File too large/, 'with no room for the two lines, it fails';
    is_deeply [glob $t->dir . '/{list*,.signed-urls*}'], [], 'and leaves no file';
};

subtest 'commands that race' => sub {
    for my $round (1 .. 5) {
        my $t = machine();
        delete_list($t);
        my $result = run(qw(sh -c), 'for n in 1 2 3 4 5 6; do "$@" --viewer $n & done; wait', 'sh', command($t, 'revoke'));
        like list($t), qr/$HEADER(?:viewer \d\n){6}\z/, 'there is one header, and no entry is lost';
        is scalar(() = $result->{err} =~ /created/g), 1, 'one of them created the list';
    }
};

subtest 'sync starts with no list' => sub {
    my $t = machine();
    delete_list($t);
    $redis->stop;
    start_sync($t, $redis->url);
    says($t, qr/cannot read Redis/, 'Redis is down');
    ok !-e $t->dir . '/list', 'it makes no empty list, with which nginx would start';
    $redis->start->add('*', kind => 'viewer', id => 'streamed');
    says($t, qr/^warning: created \S+list, .* restore the old list/m, 'once Redis answers, it creates the list');
    gets($t, 'viewer streamed');
    like list($t), qr/${HEADER}viewer streamed\n\z/, 'with the two lines';
    end($t->{sync});
};

subtest 'the list is deleted while Redis is down' => sub {
    my $end = time + 900;
    my $t   = machine("viewer local $end\n");
    start_sync($t, $redis->url);
    gets($t, 'viewer streamed');
    $redis->stop;
    says($t, qr/cannot read Redis/, 'Redis is down');
    delete_list($t);
    wait_for('the list', sub { -e $t->dir . '/list' });
    is_deeply sorted($t), ["viewer local $end", 'viewer streamed'], 'it comes back whole, with what only the file had';
    like list($t), $HEADER, 'and with the two lines';
    says($t, qr/^warning: \S+list went missing .* restored 2 of its entries/m, 'sync says so');

    # The other machine's file stands for one that revoke creates before sync has seen the deletion.
    my $other = machine();
    delete_list($other);
    succeed(command($other, 'revoke'), qw(--viewer new));
    rename $other->dir . '/list', $t->dir . '/list';
    gets($t, 'viewer streamed');
    is_deeply sorted($t), ["viewer local $end", 'viewer new', 'viewer streamed'], 'sync also restores them to a list that revoke created';

    rename $other->write(list => "viewer own\n")->dir . '/list', $t->dir . '/list';
    says($t, qr/entries have left the list/, "sync sees the user's own list");
    is list($t), "viewer own\n", 'which replaces the old one';
    end($t->{sync});
};

subtest 'pruning' => sub {
    my $t = machine();
    delete_list($t);
    succeed(command($t, 'revoke'), qw(--viewer a));
    my $created = list($t);
    start_sync($t->write(list => "${created}viewer old 1500000000\n"), $redis->url, fake_clock('FAKETIME=+0 x5000'));
    says($t, qr/^dropped/m, 'sync rewrites the list');
    is list($t), $created, 'both lines stay';
    end($t->{sync});
};

done_testing;
