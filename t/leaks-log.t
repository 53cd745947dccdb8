#!/usr/bin/env perl

# The log format and the query of docs/leaks.md find a shared link, also when maxClients refuses it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;

my $page     = slurp("$ROOT/docs/leaks.md");
my ($format) = $page =~ /^(log_format .*)/m;
my ($query)  = $page =~ /^\$ sudo (awk .*)/m;
my $t        = SignedUrls::Nginx->new->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, maxClients: 1 }");
my $log      = $t->dir . '/links.log';
$query =~ s{/var/log/nginx/links\.log}{$log};
$t->start($format . $LIST_SERVER =~ s/^server \{/server { access_log $log links;/r);

my ($shared, $own) = map { jwt('/a', sub => $_) } qq(J\xC3\xBCrgen "J" valid x), 'ann';
my @requests = ((map { ["127.0.0.$_", $shared], ["127.0.0.$_", '/a'], ["127.0.0.$_", '/metrics'] } 1 .. 4), (['127.0.0.1', $own]) x 6);
succeed(qw(curl -s --interface), $_->[0], $t->base . $_->[1]) for @requests;
wait_for('the log', sub { slurp($log) =~ tr/\n// == @requests });
my ($shared_id, $own_id) = map { id_of($t, $_) } $shared, $own;

like succeed(qw(sh -c), $query), qr/\A\s*4 $shared_id\n\s*1 $own_id\n\z/, 'the query counts the refused addresses too';
like slurp($log), qr{^\d{4}-\S+ 127\.0\.0\.2 too_many_clients $shared_id "J\xC3\xBCrgen \\"J\\" valid x" "/a"$}m, 'a line has the time and the viewer';
unlike slurp($log), qr/token/, 'and no token';

done_testing;
