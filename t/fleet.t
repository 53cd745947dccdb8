#!/usr/bin/env perl

# signed-urls sync --state: three nginx count together through one Redis, whatever befalls it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Fleet;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Proxy;
use SignedUrls::Redis;
use SignedUrls::Sync;

# Every sync connects as the user that the docs describe. The third goes through a proxy.
my @rules = slurp("$ROOT/docs/redis.md") =~ /^ACL SETUSER signed-urls-sync (.*)/mg;
my $redis = SignedUrls::Redis->new(flags => [qw(--user signed-urls-sync), map { split / / } @rules])->start;
my $proxy_port = SignedUrls::Nginx::free_port();
my $proxy      = SignedUrls::Proxy::start($proxy_port, $redis->port);
my ($direct, $proxied) = map {"redis://signed-urls-sync:PASSWORD\@127.0.0.1:$_"} $redis->port, $proxy_port;
my @fleet = my ($one, $two, $three) = map { fleet_machine(policy => $_)->start } 'revocations: list', '', '';
share_counts($_, $_ == $three ? $proxied : $direct) for @fleet;

sub statuses { my ($request, @machines) = @_; return join ' ', map { status($_, $request) } @machines }
sub from     { return [$_[0], from => "192.0.2.$_[1]"] }

# Each of these links has had three of its four uses. Checks that exactly one is left, everywhere.
sub have_one_use_left {
    my ($links, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    settle(@fleet);
    is join(' ', map { status($fleet[$_], $links->[$_]), peek($fleet[$_], $links->[$_]) } 0 .. 2), join(' ', ('valid used_up') x 3), $name;
    return;
}

sub links_used_on {
    my (@machines) = @_;
    my @links = map { new_link('four') } @fleet;
    statuses($_, @machines) for @links;
    return \@links;
}

my ($shared, $download, $old, $new) = (new_link('clients'), new_link('once'), map { new_link('streams', 'ann') } 1, 2);
is status($one, $old), 'valid', 'a stream starts on one machine';
is join(' ', status($one, from($shared, 1)), status($two, from($shared, 2))), 'valid valid', 'two addresses use a link, on two machines';
is status($one, from($download, 1)), 'valid', 'a download starts';
have_one_use_left(links_used_on(@fleet), 'maxUses adds up over the machines');
is statuses(from($shared, 3), @fleet),   'too_many_clients too_many_clients too_many_clients', 'maxClients refuses a third address everywhere';
is statuses(from($shared, 1), @fleet),   'valid valid valid',                                  'and admits the first';
is statuses(from($download, 2), @fleet), 'used_up used_up used_up',                            'a link that is used up is so everywhere';
is statuses(from($download, 1), @fleet), 'valid valid valid',                                  'but its download can be resumed';
is status($three, $new), 'valid', "the viewer's second stream starts on another machine";
settle(@fleet);
is statuses($old, @fleet), 'too_many_streams too_many_streams too_many_streams', 'maxStreams stops the first everywhere';
is statuses($new, @fleet), 'valid valid valid',                                  'and the second plays anywhere';

$redis->add('*', kind => 'viewer', id => 'bob');
becomes($one, new_link('once', 'bob'), 'revoked', 'revocations arrive beside the counts');
is $redis->call('EVAL', q{local n = 0 for _, key in ipairs(redis.call('KEYS', 'signed-urls:counts*')) do
    if redis.call('TTL', key) == -1 then return key end n = n + 1 end return n > 10}, 0), 1, 'every key of the counts expires';

kill STOP => $proxy;
my $links = links_used_on(@fleet);
my $alone = new_link('once');
is join(' ', map { status($three, from($alone, $_)) } 1, 2), 'valid used_up', 'a machine that is cut off enforces its own counts';
says($three, qr/^error: cannot share counts through Redis .* no answer within 5 seconds/m, 'and says that it is cut off');
cmp_ok synced_at($three), '<', time - 2, 'its timestamp stands still';
kill CONT => $proxy;
have_one_use_left($links, 'when it is back, the uses agree, and none is doubled');
is peek($one, $alone), 'used_up', 'and the others have what it counted alone';
unlike said($three), qr/comparing all/, 'for which the feed was enough';

share_counts($three, $direct);
end($proxy);

my ($gone, $orphan) = (fleet_machine()->start, new_link('once'));
status(share_counts($gone, $direct), $orphan);
settle($gone, @fleet);
end($gone->{sync});
$gone->stop;

$links = links_used_on($one);
settle(@fleet);
$redis->stop;
says($_, qr/^error: cannot share counts .*refused.*\n\z/m, 'Redis is killed') for $two, $three;
statuses($_, $two, $three) for @$links;
$redis->start;
have_one_use_left($links, 'after Redis has restarted empty, the uses agree, and none is doubled');

# Without the feed, a new machine has only the keys.
kill STOP => map { $_->{sync} } @fleet;
$redis->call(qw(DEL signed-urls:counts));
my $late = share_counts(fleet_machine()->start, $direct);
is_synced($late);
is peek($late, $orphan),   'used_up',          'a new machine learns a use whose machine is gone, and which Redis had lost';
is peek($late, $shared),   'too_many_clients', 'and the addresses of a link';
kill CONT => map { $_->{sync} } @fleet;

$links = links_used_on(@fleet);
$redis->call('FLUSHALL');
have_one_use_left($links, 'FLUSHALL loses and doubles nothing either');

end($late->{sync});
my $last = synced_at($late);
wait_for('the others to go on', sub { synced_at($one) > $last + 1 });
is synced_at($late), $last, 'the timestamp of a dead sync stands still';
# promtool's clock starts at zero, so it gets the shapes of those two series.
my @input = map { { series => "signed_urls_sync_timestamp_seconds{instance=\"$_->[0]\"}", values => $_->[1] } } [dead => '0+0x10'], [live => '0+60x10'];
my $check = { expr => 'count by (instance, alertname) (ALERTS{alertstate="firing"})', eval_time => '5m', exp_samples => [{ labels => '{alertname="SignedUrlsSyncStale",instance="dead"}', value => 1 }] };
$late->write('test.yml' => encode_json({ rule_files => ["$ROOT/nginx-conf/metrics/alerts.yml"], tests => [{ interval => '1m', input_series => \@input, promql_expr_test => [$check] }] }));
like succeed(qw(promtool test rules), $late->dir . '/test.yml'), qr/SUCCESS/, 'and trips the alert';

end($_->{sync}) for @fleet;
my ($upstream, $location) = slurp("$ROOT/docs/redis.md") =~ /^(upstream .*)\n(location .*)/m;
$upstream =~ s/10\.0\.0\.(\d)/'127.0.0.1:' . $fleet[$1]->port/ge;
my $front = SignedUrls::Nginx->new->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET }");
$front->start("$upstream server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; $location }");
is join(' ', map { scalar grep { $front->request($_)->{code} == 200 } ($_) x 9 } map { new_link('four') } 1 .. 3), '4 4 4', 'routing by link makes maxUses exact, even with no sync';

is $redis->call(qw(ACL LOG)), '', 'the documented ACL has refused nothing';
$_->stop for @fleet, $late, $front;

done_testing;
