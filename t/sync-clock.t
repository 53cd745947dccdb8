#!/usr/bin/env perl

# A system clock that is ahead for a moment costs no revocation.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sign;
use SignedUrls::Sync;

my $redis = SignedUrls::Redis->new->start;
my $end   = time + 3600;

sub set_clock {
    my ($t, $offset) = @_;
    return rename $t->write('clock.new' => $offset)->dir . '/clock.new', $t->dir . '/clock';
}

sub start_with_clock {
    my ($offset) = @_;
    my $t = machine("viewer local $end\n");
    set_clock($t, $offset);
    start_sync($t, $redis->url, fake_clock('FAKETIME_TIMESTAMP_FILE=' . $t->dir . '/clock', qw(FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1)));
    wait_for('sync to start', sub { said($t) =~ /up to date/ });
    return $t;
}

for my $offset (qw(+1d +1y)) {
    $redis->call(qw(DEL signed-urls:revocations));
    my $t = start_with_clock('+0');
    set_clock($t, $offset);
    $redis->add('*', kind => 'viewer', id => 'streamed', until => $end);
    $redis->add('*', kind => 'viewer', id => 'last');
    gets($t, 'viewer last');
    is_deeply [entries($t)], ["viewer local $end", "viewer streamed $end", 'viewer last'], "a step of $offset drops and skips nothing";
    end($t->{sync});
}

my $t = start_with_clock('+1d');
is_deeply [entries($t)], ["viewer local $end", "viewer streamed $end", 'viewer last'], 'nor does a start at +1d';
end($t->{sync});

$t = start_with_clock('+1y');
is_deeply [entries($t)], ["viewer local $end", 'viewer last'], 'a start at +1y drops nothing from the file';
set_clock($t, '+0');
gets($t, "viewer streamed $end", 'what it skipped comes once the clock is right');
says($t, qr/^warning: the clock has gone back/m, 'with a warning');
end($t->{sync});

my @revoke = (qw(faketime -f +1y), command($t, 'revoke'));
like succeed(@revoke, cloudflare(path => '/a', expires => $end)), qr/: link \w{24} $end\n\z/, 'revoke writes a link that only looks expired';
my $refused = run(@revoke, qw(--viewer a --until), $end);
like "$refused->{exit} $refused->{err}", qr/^2 error: --until is in the past; .* clock reads \d{10}/, 'and shows its clock when it refuses --until';

done_testing;
