#!/usr/bin/env perl

# signed-urls unrevoke and revoke --for, on one machine.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sync;

my $policy = "revocations: list\ndefault: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub }";
my $t      = machine()->write('policy.yaml' => $policy)->start($LIST_SERVER);
my $path   = $t->dir . '/list';
sub revoke   { return run(command($t, 'revoke'),   @_) }
sub unrevoke { return run(command($t, 'unrevoke'), @_) }
sub outcome  { return "$_[0]{exit} $_[0]{out}$_[0]{err}" }

my $before = time;
my ($until) = revoke(qw(--viewer ann --for 2h))->{out} =~ /: viewer ann (\d+)$/;
ok $until >= $before + 7200 && $until <= time + 7200, '--for counts from now';
revoked_are($t, 'ann', 'and revokes');
like outcome(revoke(qw(--viewer bob --for), @$_)), qr/^2 error: .*--for/, "--for @$_ is refused" for [0], ['soon'], [qw(1h --until 4000000000)];

my $link = jwt('/a', sub => 'eve');
my $id   = id_of($t, $link);
like revoke(qw(--for 60), $link)->{err}, qr/^warning: URL 1: .* will work again after --for/, 'a duration that ends before the link gets a warning';
becomes($t, $link, 'revoked', 'a link is revoked');
like outcome(unrevoke($link)), qr/\A0 \Q$path\E: removed link $id \d+\n\z/, 'unrevoke takes its URL';
becomes($t, $link, 'valid', 'and it works again');
is outcome(unrevoke('--link', $id)), "0 warning: $path has no entry for link $id\n", 'a second time, it only warns';

revoke(qw(--viewer ann --viewer bob));
like outcome(unrevoke(qw(--viewer ann --link nonsense))), qr/^2 error: --link 1: .*\nerror: nothing was taken back/, 'one faulty argument stops all';
is outcome(unrevoke(qw(--viewer ann))), "0 $path: removed viewer ann $until\n$path: removed viewer ann\n", 'every line of a viewer goes';
revoked_are($t, 'bob', 'and the others stay');

unlink $path;
like outcome(unrevoke(qw(--viewer bob))), qr/^2 error: cannot remove from \Q$path\E: No such file/, 'a missing list is an error';
ok !-e $path, 'and is not created';
revoke(qw(--viewer cat));
revoked_are($t, 'bob cat', 'nginx retains an entry of the deleted list');
like unrevoke(qw(--viewer bob))->{err}, qr/cannot lift an entry that nginx retains .* reload nginx/, 'unrevoke says that it cannot lift that';
unrevoke(qw(--viewer cat));
revoked_are($t, 'bob', 'it lifts an entry of the new list, and no retained one');
$t->stop;

for my $encoding (qw(UTF-8 UTF-16LE UTF-16BE)) {
    my $kept = "# viewer a+b\r\n\r\nviewer A+b\r\nnonsense\r\nviewer a+b tenant=acme\r\n";
    $t->write(list => encode($encoding, "\x{FEFF}viewer a+b\r\n${kept}VIEWER a%20b 4000000000 # why\r\nviewer %61+b"));
    chmod 0640, $path;
    unrevoke('--viewer', 'a b');
    is list($t), encode($encoding, "\x{FEFF}$kept"), "$encoding: every spelling goes, and every other byte stays";
    is((stat $path)[2] & oct 777, oct 640, "$encoding: so does the mode");
}

$t->write('policy.yaml' => "tenant: \$host\n$policy", list => "viewer 42 tenant=acme\nviewer 42 tenant=globex\nviewer 42\n");
like outcome(unrevoke(qw(--viewer 42))), qr/^2 error: .* need --tenant NAME/, 'under tenants, an id needs --tenant';
like unrevoke(qw(--viewer 42 --tenant acme))->{err}, qr/still has viewer 42, which applies to all tenants/, 'an entry for all tenants is named';
is list($t), "viewer 42 tenant=globex\nviewer 42\n", "and only that tenant's entry goes";

done_testing;
