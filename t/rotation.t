#!/usr/bin/env perl

# A key is replaced under continuous requests, and not one is refused.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use POSIX ();
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my %secret = (old => 'old-secret', new => 'new-secret');
my $t      = SignedUrls::Nginx->new(main => 'worker_processes 2;')->serve(qw(/link/main.m3u8 /link/seg.ts /edge/seg.ts));
my $base   = $t->base;

sub policy {
    my $keys = join ', ', map {"{ name: $_, secretFile: $_.key }"} @_;
    return $t->write((map { ("$_.key" => "$secret{$_}\n") } @_), 'policy.yaml' => <<"END");
algorithms:
  - { name: cloudflare, path: /link, keys: &keys [$keys], session: { keys: *keys } }
  - { name: edgecdnx, path: /edge, keys: *keys }
END
}

# A viewer's visit: two links, and the two cookies that they earn. Returns each request with its answer.
sub visit {
    my ($key) = @_;
    my @links = (cloudflare(path => '/link/main.m3u8', secret => $secret{$key}),
        edgecdnx(base => $base, path => '/edge/seg.ts', prefix => "$base/edge/", key => $key, secret => $secret{$key}));
    return map {
        my $response = $t->request($_);
        my @segment  = (s{[^/]*\?.*}{seg.ts}r, cookie => cookie_of($response));
        ([[$_], $response], [\@segment, $t->request(@segment)]);
    } @links;
}

sub sign_with {
    $t->write('next' => $_[0]);
    return rename $t->dir . '/next', $t->dir . '/signer';
}

sub visits { return split /\n/, slurp($t->dir . '/visits') }

sub let_visits_pass {
    my $seen = visits();
    return wait_for('more visits', sub { visits() > $seen + 20 });
}

policy('old')->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
sign_with('old');
my @old = map { $_->[0] } visit('old');

my $viewer = fork // die "fork: $!";
if (!$viewer) {
    open my $log, '>>', $t->dir . '/visits' or POSIX::_exit(1);
    my $deadline = time + 300;
    while (time < $deadline and my $key = slurp($t->dir . '/signer')) {
        syswrite $log, join(' ', map {"$_->[1]{code}:" . ($_->[1]{'x-key'} // 'none')} visit($key)) . "\n";
    }
    POSIX::_exit(0);
}

let_visits_pass();
ok policy(qw(old new))->reload, 'add the new key, behind the old one';
let_visits_pass();
is $t->verdict_is($_, 'valid', 'what is out still works')->{'x-key'}, 'old', 'with the old key' for @old;
sign_with('new');
ok policy(qw(new old))->reload, 'switch the signers: the application, and the first key for sessions';
let_visits_pass();
ok policy('new')->reload, 'drop the old key';
let_visits_pass();
sign_with('');
waitpid $viewer, 0;

my @visits = visits();
is join("\n", grep { !/^(?:200:\w+ ?){4}$/ } @visits), '', 'none of ' . 4 * @visits . ' requests was refused';
is "$visits[0], $visits[-1]", '200:old 200:old 200:old 200:old, 200:new 200:new 200:new 200:new', 'the key changed';
$t->verdict_is($old[0], 'bad_signature', 'an old link is refused');
$t->verdict_is($_, 'unknown_key', 'and so is what names the old key') for @old[1 .. 3];

$t->stop;
done_testing;
