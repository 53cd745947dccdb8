package Lane;

# One of the series of changes that soak-watch.pl makes side by side. Each change returns the links
# that it affects, as [host, target, the HTTP status that they deserve from then on].
#
# A lane's kind says what it changes: secrets, rules, jwks or tenants. Its way says how it writes:
# in_place, rename or volume. Its name is its host, and the directory of its policy. Lanes of tenants
# share a name, and so one policy and one key directory.

use strict;
use warnings;

use Carp qw(croak);
use JSON::PP qw(encode_json);

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use SignedUrls::Watch;

my $TENANT_COUNT = 3000;
my $EXPIRES      = time + 86_400;

my %CHANGES = (secrets => \&change_secrets, rules => \&change_rules, jwks => \&change_jwks, tenants => \&change_tenants);

# This numbers keys and paths, so that one that has been withdrawn is never used again.
my $serial = 0;

sub new {
    my ($class, $t, $kind, $way, $name) = @_;
    my $self = bless { t => $t, kind => $kind, way => $way, name => $name, step => 0, on_disk => {}, keys => [], open => ++$serial }, $class;
    $self->{files}
        = $kind eq 'tenants' ? { 'keys/steady' => 'steady-secret' }
        : $kind eq 'jwks'    ? { steady => 'steady-secret', 'jwks.json' => encode_json({ keys => [($self->{jwk} = $self->new_jwk)->{public}] }) }
        :                      { steady => 'steady-secret' };
    $t->write(map { ("$name/keys/t$_" => "secret-of-t$_") } 1 .. $TENANT_COUNT) if $kind eq 'tenants' && !-d $t->dir . "/$name";
    $self->save;
    return $self;
}

sub name { return $_[0]{name} }
sub host { return $_[0]{kind} eq 'tenants' ? 'steady' : $_[0]{name} }

# A link that is good in every version.
sub steady_link { return link_to($_[1], 'steady-secret') }

# Makes the next good change, which also repairs any fault.
sub change {
    my ($self) = @_;
    my @links = $CHANGES{ $self->{kind} }->($self, $self->{step}++);
    $self->save;
    return @links;
}

# Writes a faulty version, which must change no answer.
sub make_faulty {
    my ($self) = @_;
    my $opens_all = $self->policy =~ s/exceptions:\n/exceptions:\n  - { path: \/v\/, algorithm: allow }\n/r;
    my @faults    = map { { 'policy.yaml' => $_ } } "$opens_all  - { path: [\n", "$opens_all  - { path: /x/, algorithm: alow }\n", '';
    my @links;
    if ($self->{kind} eq 'tenants') {
        my $tenant = 'faulty' . ++$serial;
        push @faults, { "keys/$tenant" => '' }, { "keys/$tenant.bak" => 'backup-secret' };
        @links = map { [$tenant, link_to('/v/a', $_), 403] } '', 'backup-secret';
    } else {
        push @faults, { steady => '' }, { steady => undef };
        push @faults, { 'jwks.json' => substr $self->{files}{'jwks.json'}, 0, 40 } if $self->{kind} eq 'jwks';
    }
    $self->save(%{ $faults[rand @faults] });
    return @links;
}

# Cuts a file short, in place. What is left would load, and would open /v/ or refuse the steady link.
# The next change completes the file.
sub write_half {
    my ($self) = @_;
    my $secret = $self->{kind} eq 'tenants' ? 'keys/steady' : 'steady';
    my ($file, $text) = rand() < 0.3 ? ($secret, 'steady-') : ('policy.yaml', $self->policy =~ s/.*\n\z//r);
    $self->{t}->write("$self->{name}/$file" => $text);
    $self->{on_disk}{$file} = $text;
    return;
}

# The rule that protects /v/ comes last, where a half-written policy lacks it.
sub policy {
    my ($self) = @_;
    my $is_tenants = $self->{kind} eq 'tenants';
    my $keys       = join ', ', map {"{ name: $_, secretFile: $_ }"} map({ $_->{file} } @{ $self->{keys} }), 'steady';
    my $protection = 'algorithm: cloudflare, ' . ($is_tenants ? 'keyDirectory: keys' : "keys: [$keys]");
    return join '', map {"$_\n"} ($is_tenants ? 'tenant: $host' : ()), 'revocations: %%DIR%%/revoked', 'default: { algorithm: allow }', 'exceptions:',
        ($is_tenants ? () : "  - { path: /v/open-$self->{open}/, algorithm: allow }"),
        ($self->{denied} ? "  - { path: /v/denied-$self->{denied}/, algorithm: deny }" : ()),
        ($self->{jwk} ? '  - { path: /jwks/, algorithm: jwt, jwksFile: jwks.json }' : ()),
        "  - { path: /jwt/, algorithm: jwt, secret: $JWT_SECRET, viewer: sub }",
        map({"  - { path: /$_/, $protection, session: { secret: $_-session-secret, carrier: $_ } }"} qw(cookie playlist)),
        "  - { path: /v/, $protection }";
}

# Writes the files that differ from those on disk, with %faults in place of good ones. An undefined file is deleted.
sub save {
    my ($self, %faults) = @_;
    my ($t, $name, $old) = @$self{qw(t name on_disk)};
    my %files = (%{ $self->{files} }, map({ $_->{file} => $_->{secret} } @{ $self->{keys} }), 'policy.yaml' => $self->policy, %faults);
    delete @files{ grep { !defined $files{$_} } keys %files };
    $self->{on_disk} = \%files;
    return mount_volume($t, $name, %files) if $self->{way} eq 'volume';

    for my $file (grep { !exists $old->{$_} || $old->{$_} ne $files{$_} } keys %files) {
        # A key directory skips a temporary file only if its name starts with a dot.
        my $first = $self->{way} eq 'rename' ? $file =~ s{([^/]+)$}{.$1}r : $file;
        $t->write("$name/$first" => $files{$file});
        rename $t->dir . "/$name/$first", $t->dir . "/$name/$file" or croak "$file: $!" if $first ne $file;
    }
    unlink map { $t->dir . "/$name/$_" } grep { !exists $files{$_} } keys %$old;
    return;
}

# A rotation: a key is added, is switched to the front, and the old one is dropped. Then the key's own file is replaced.
sub change_secrets {
    my ($self, $step) = @_;
    my ($keys, $host) = @$self{qw(keys name)};
    return $self->replace_key($keys->[0]) if $step % 4 == 0 && @$keys;
    if (@$keys < 2) {
        push @$keys, new_key($host, 'key' . ++$serial);
        $self->{step} = 2 if @$keys == 2;
        return key_link($keys->[-1], 200);
    }
    return key_link(pop @$keys, 403) if $step % 4 == 3;
    @$keys = reverse @$keys;
    return $self->move_open_path;
}

sub change_rules {
    my ($self) = @_;
    my $before = $self->{denied};
    my $now    = $self->{denied} = ++$serial;
    my $link   = sub { [$self->{name}, $self->steady_link("/v/denied-$_[0]/a"), $_[1]] };
    return $self->move_open_path, $link->($now, 403), $before ? $link->($before, 200) : ();
}

sub change_jwks {
    my ($self) = @_;
    my $old = $self->{jwk};
    my $new = $self->{jwk} = $self->new_jwk;
    $self->{files}{'jwks.json'} = encode_json({ keys => [$new->{public}] });
    return [$self->{name}, $old->{link}, 403], [$self->{name}, $new->{link}, 200];
}

# A tenant is added, gets a second key, has its first replaced, loses that, and is deleted.
sub change_tenants {
    my ($self, $step) = @_;
    my $keys = $self->{keys};
    return $self->replace_key($keys->[0]) if $step % 5 == 2;
    return key_link(shift @$keys, 403)    if $step % 5 > 2;
    my $tenant = @$keys ? $keys->[0]{host} : 'new' . ++$serial;
    push @$keys, new_key($tenant, "keys/$tenant" . (@$keys ? '__next' : ''));
    return key_link($keys->[-1], 200);
}

sub move_open_path {
    my ($self) = @_;
    my $before = $self->{open};
    my $now    = $self->{open} = ++$serial;
    return [$self->{name}, "/v/open-$before/a", 403], [$self->{name}, "/v/open-$now/a", 200];
}

sub replace_key {
    my ($self, $key) = @_;
    my $withdrawn = key_link($key, 403);
    %$key = %{ new_key(@$key{qw(host file)}) };
    return $withdrawn, key_link($key, 200);
}

# An Ed25519 key as a JWK, and a link that it has signed.
sub new_jwk {
    my ($self) = @_;
    my ($kid, $dir) = ('k' . ++$serial, $self->{t}->dir);
    my $signed = join '.', map { unpadded(encode_json($_)) } { alg => 'EdDSA', kid => $kid }, { exp => 0 + $EXPIRES, path => '/jwks/*' };
    $self->{t}->write('jwk.message' => $signed);
    succeed(qw(openssl genpkey -algorithm ed25519 -out), "$dir/jwk.key");
    my $public    = substr succeed(qw(openssl pkey -pubout -outform DER -in), "$dir/jwk.key"), -32;
    my $signature = succeed(qw(openssl pkeyutl -sign -rawin -inkey), "$dir/jwk.key", '-in', "$dir/jwk.message");
    return { public => { kty => 'OKP', crv => 'Ed25519', kid => $kid, x => unpadded($public) }, link => "/jwks/a?token=$signed." . unpadded($signature) };
}

sub new_key  { return { host => $_[0], file => $_[1], secret => 'secret-number-' . ++$serial } }
sub key_link { return [$_[0]{host}, link_to('/v/a', $_[0]{secret}), $_[1]] }
sub link_to  { return cloudflare(path => $_[0], secret => $_[1], expires => $EXPIRES) }

1;
